"""A calibration from the scan itself: from its calibration lines, or the fully sampled centre of a frame.

    lines = CalibrationLines()
    lines.add(readout)                      # every readout, whatever its role
    calibration = autocalibrate(lines.of(frame), encoding, whitening)

`frame` is the readouts of a frame. It takes about 0.1 s a slice, so keep the result. None means that
there is nothing to calibrate from. The maps have unit norm, so an image has the shading of a root sum of
squares.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from knav.arrays import Array
from knav.calibration.calibration import Calibration
from knav.calibration.centre import gridded, sampled_block
from knav.calibration.espirit import espirit
from knav.stream import Encoding, Readout
from knav.volume import Volume

_FLAGS = 1 << 19 | 1 << 20
"""ISMRMRD's 20 and 21: parallel calibration, and calibration and imaging."""
_LEAST_CELLS = 6
"""Along each axis of the fully sampled centre. Chosen."""
_MOST_CHANNELS = 12
_GRID = {2: 64, 3: 32}
_LEAST_EIGENVALUE = 0.8
"""Where there may be tissue. It is generous, as EPI is distorted and heads move. Chosen."""
_MOST_BYTES = 1 << 29


class CalibrationLines:
    """Keeps each slice's readouts with flag 20 or 21: the first of each line, of the first echo."""

    def __init__(self) -> None:
        self._lines: dict[tuple[int, int], dict[tuple[int, int], Readout]] = {}
        self._bytes = 0

    def add(self, readout: Readout) -> None:
        if not (readout.flags & _FLAGS and readout.role in ("imaging", "other") and readout.k_per_m.shape[1]):
            return
        lines = self._lines.setdefault((readout.slice, len(readout.data)), {})
        place, first = (readout.interleaf, readout.partition), next(iter(lines.values()), readout)
        if place not in lines and readout.contrast == first.contrast and self._bytes < _MOST_BYTES:
            lines[place] = readout
            self._bytes += readout.data.nbytes

    def has(self, readout: Readout) -> bool:
        """Whether its slice has had calibration lines."""
        return (readout.slice, len(readout.data)) in self._lines

    def of(self, frame: Sequence[Readout]) -> Sequence[Readout]:
        """What to calibrate a frame from: its slice's separate lines, if it has any, else the frame too."""
        lines = self._lines.get((frame[0].slice, len(frame[0].data)), {})
        kept = [line for line in lines.values() if line.k_per_m.shape[1] == frame[0].k_per_m.shape[1]]
        if len(separate := [line for line in kept if line.role != "imaging"]) >= _LEAST_CELLS:
            numbers = sorted({line.interleaf for line in separate})
            # Lines with gaps between them are embedded ones, which the frame's own fill in.
            if numbers[-1] - numbers[0] < len(numbers):
                return separate
        own = {(line.interleaf, line.partition) for line in frame}
        return [*frame, *(line for line in kept if (line.interleaf, line.partition) not in own)]


def autocalibrate(readouts: Sequence[Readout], encoding: Encoding, whitening: Array) -> Calibration | None:
    """Of a slice, or of a slab if k has three columns. `encoding`: the frame's, for its field of view."""
    axes = readouts[0].k_per_m.shape[1]
    if not (encoding.fov_mm and all(encoding.fov_mm[:axes])) or len(whitening) < 2:
        return None
    fov_mm = np.array(encoding.fov_mm[:axes])
    k = np.concatenate([readout.k_per_m for readout in readouts]) * fov_mm / 1000
    block = sampled_block(k)
    if min(map(len, block)) < _LEAST_CELLS:
        return None
    is_near = (np.abs(k) < 20).all(axis=1)
    data = np.concatenate([readout.data for readout in readouts], axis=1)[:, is_near]
    if not (np.isfinite(data).all() and data.any()):
        return None
    centre = gridded(k[is_near], (whitening @ (data / np.abs(data).max())).astype(np.complex64), block)
    flat = centre.reshape(len(centre), -1)
    compression = np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1][:, :_MOST_CHANNELS].conj().T
    shape = (_GRID[axes],) * axes
    maps, eigenvalues = espirit(np.tensordot(compression, centre, 1), shape)
    # An asymmetric block has its middle off k = 0.
    offset = np.array([cells[len(cells) // 2] for cells in block])
    maps *= np.exp(2j * np.pi * (np.moveaxis(np.indices(shape), 0, -1) / shape - 0.5) @ offset)[..., None]
    tissue = ndimage.binary_fill_holes(eigenvalues > _LEAST_EIGENVALUE)
    if axes == 2:
        maps, tissue = maps[:, :, None], tissue[:, :, None]
    to_readout = np.eye(4)
    to_readout[:axes, :axes], to_readout[:axes, 3] = np.diag(fov_mm / shape), -fov_mm / 2
    affine = readouts[0].frame.matrix @ to_readout
    return Calibration(
        combination=compression @ whitening,
        maps=Volume(maps, affine),
        tissue=Volume(tissue.astype(np.float32), affine),
        has_unit_norm=True,
    )
