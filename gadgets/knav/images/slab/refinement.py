"""Refining each shot's pose from the imaging data, by a Gauss-Newton step with the image held fixed.

The coils tie each line to its neighbours in k-space, so the data show how shots differ from those beside
them. They hardly show an error that grows slowly through k-space, which the image takes up.
"""

import numpy as np

from knav.arrays import Array
from knav.encoding.slab.aligned import AlignedModel, Lines
from knav.geometry import turn
from knav.images.slab.motion import LineMotion
from knav.images.trace import RADIUS_MM
from knav.parallel import share

# All are heuristic.
_MIN_LINES, _MAX_SEGMENTS, _LINES_USED = 32, 256, 48
"""Shots are joined into segments of at least this many lines, of which only some are looked at."""
_PRIOR_MM, _PRIOR_CYCLES = 0.1, 0.004
"""The expected error of a pose, and of the phase that the measured frequency gives."""
_MOST = 3.0
"""A pose changes by at most this many times that, since errors of the maps would drag it further."""
_TRIAL_RAD = 1e-3
"""The rotation by which derivatives are taken."""
_RELAXATION = 1.8
"""The image has taken up about half of an error, so the step is longer than the residual suggests."""


def segments(shots: Array, ranks: Array) -> list[Array]:
    """The lines of each run of shots that gets a pose of its own. `ranks` orders the lines in time."""
    in_time, least = np.argsort(ranks), max(_MIN_LINES, len(shots) // _MAX_SEGMENTS)
    cuts = [0]
    for start in np.flatnonzero(np.diff(shots[in_time])) + 1:
        if min(start - cuts[-1], len(shots) - start) >= least:
            cuts.append(int(start))
    return [np.sort(lines) for lines in np.split(in_time, cuts[1:])]


def refined(
    model: AlignedModel, motion: LineMotion, data: Array, groups: list[Array], misfit: float
) -> tuple[LineMotion, float]:
    """Better poses for the image that the model has loaded, and the share of the misfit that they explain.

    `data` are the measured samples, and `misfit` is their mean squared residual.
    """
    changes, gains = np.zeros((len(data), 7)), np.zeros(len(groups))

    def refine(index: int) -> None:
        lines = groups[index]
        used = lines[:: 1 + (len(lines) - 1) // _LINES_USED]
        jacobian, residual = _linearised(model, motion, data, used)
        shift_mm = _PRIOR_MM + motion.doubts_mm[lines].mean()
        prior = np.array([*[shift_mm] * 3, *[shift_mm / RADIUS_MM] * 3, _PRIOR_CYCLES])
        normal, slope = (jacobian @ jacobian.T).astype(float), (jacobian @ residual).astype(float)
        penalty, so_far = np.mean(residual**2, dtype=float) / prior**2, motion.changes[lines[0]]
        step = np.linalg.solve(normal + np.diag(penalty), slope - penalty * so_far / _RELAXATION)
        changes[lines] = np.clip(so_far + _RELAXATION * step, -_MOST * prior, _MOST * prior) - so_far
        gains[index] = changes[lines[0]] @ slope / _RELAXATION * len(lines) / len(used)

    share(refine, len(groups))
    return motion.adjusted(changes), float(gains.sum() / (misfit * data.size))


def _linearised(model: AlignedModel, motion: LineMotion, data: Array, used: Array) -> tuple[Array, Array]:
    """The derivatives of some lines' samples, (7, floats), and their residual, with the weights' roots."""
    lattice, lines = motion.slab.lattice, model.lines.some(used)
    fov_mm, roots = lattice.voxel_mm * lattice.shape, np.sqrt(model.weights[used])[..., None]
    fitted = model.forward(used)
    jacobian = np.empty((7, *fitted.shape), np.complex64)
    jacobian[6] = np.complex64(2j * np.pi) * fitted
    k_per_mm = lines.k(lattice.shape[0]) / fov_mm.astype(np.float32)
    for axis, vector in enumerate(_TRIAL_RAD * np.eye(3)):
        jacobian[axis] = k_per_mm[..., axis, None] * jacobian[6]
        turned = Lines(*((k / fov_mm) @ turn(vector).T * fov_mm for k in lines))
        jacobian[3 + axis] = (model.forward(used, turned) - fitted) / np.float32(_TRIAL_RAD)
    jacobian *= roots
    residual = (data[used] * motion.phasors(used).conj() - fitted) * roots
    return jacobian.reshape(7, -1).view(np.float32), residual.ravel().view(np.float32)
