"""Registration of a head model to an image of any contrast, by robust Gauss-Newton steps.

The image is fitted as `exp(shading(x)) · Σ_j contrast_j · map_j(T x)`, where the shading is a polynomial.
This is the correlation ratio (Roche et al., MICCAI 1998) with partial volumes and a bias field.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.linalg import toeplitz

from knav.anatomy.model import HeadModel, TissueMaps, cap_centre, foreground
from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import turn
from knav.volume import Volume

# All are chosen, on Colin27 and the simulator's head.
_MIN_SPAN_MM, _MIN_SAMPLES = 40.0, 150
_STARTS = [
    *(((pitch, 0, 0), down) for pitch, down in product((0, -20, 20), (0, 20))),
    *(((0, 0, 0), down) for down in (-18, 40)),
    *((angles, 0) for angles in ((0, 18, 0), (0, -18, 0), (0, 0, 18), (0, 0, -18))),
]
"""A rotation vector in degrees, and how far the image's top lies below the model's, in mm."""
_REFINED = 3
_SETTLED_MM, _LONGEST_STEP_MM, _RADIUS_MM = 0.02, 10.0, 80.0
_CAUCHY = 2.4
"""The residual, over its robust standard deviation, that has half the weight."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """The result of registering a head model to an image."""

    to_image: Array
    """The 4 × 4 map from the model's coordinates to the image's."""
    match: float
    """The correlation, within the head, of the image without its shading and the model's fit to it."""


@dataclass(frozen=True, eq=False)
class _Samples:
    """Samples of an image that has been blurred as the maps are."""

    points_mm: Array
    values: Array
    polynomials: Array
    """The terms of the shading at each point, (points, terms), without the constant."""


@dataclass(frozen=True, eq=False)
class _Fit:
    to_model: Array
    match: float = 0.0
    points_mm: Array = field(default_factory=lambda: np.empty((0, 3)))
    """Where the samples that it used lie in the model. The other arrays are of the same samples."""
    values: Array = field(default_factory=lambda: np.empty(0))
    """The samples without their shading."""
    predicted: Array = field(default_factory=lambda: np.empty(0))
    weights: Array = field(default_factory=lambda: np.empty(0))


def align(model: HeadModel, image: Volume, *, rigid: bool = True) -> Alignment:
    """Register rigidly or affinely. NaN is missing data; an image that does not suffice raises InputError."""
    span_mm = float((image.voxel_mm * image.data.shape).min())
    if span_mm < _MIN_SPAN_MM:
        raise InputError(f"cover only {span_mm:.0f} mm, and {_MIN_SPAN_MM:.0f} mm are needed")
    tissue = Volume(foreground(np.nan_to_num(image.data, posinf=0, neginf=0)), image.affine)
    if not tissue.data.any():
        raise InputError("show nothing")
    cap_mm = cap_centre(tissue)
    coarse = _sample(image, tissue, cap_mm, model.coarse.blur_mm, spacing_mm=15.0, degree=2)
    fine = _sample(image, tissue, cap_mm, model.fine.blur_mm, spacing_mm=7.0, degree=4)

    fits = []
    for angles_deg, down_mm in _STARTS:
        start = np.eye(4)
        start[:3, :3] = turn(np.radians(angles_deg))
        start[:3, 3] = model.cap_mm - [0, 0, down_mm] - start[:3, :3] @ cap_mm
        fits.append(_refine(model.coarse, coarse, start, model.cap_mm, 10, rigid=True))
    fits.sort(key=lambda fit: -fit.match)
    distinct = [a for n, a in enumerate(fits) if all(_apart_mm(a, b, cap_mm) > 4 for b in fits[:n])]
    fits = [_refine(model.fine, fine, f.to_model, model.cap_mm, 5, rigid=rigid) for f in distinct[:_REFINED]]
    best = max(fits, key=lambda fit: fit.match)
    best = _refine(model.fine, fine, best.to_model, model.cap_mm, 30, rigid=rigid)
    return Alignment(np.linalg.inv(best.to_model), _detail_match(model, best))


def _sample(
    image: Volume, tissue: Volume, cap_mm: Array, blur_mm: float, *, spacing_mm: float, degree: int
) -> _Samples:
    voxel_mm, known = image.voxel_mm, np.isfinite(image.data)
    total, share = (_blurred(each, blur_mm / voxel_mm) for each in (np.where(known, image.data, 0), known))
    near = ndimage.maximum_filter(tissue.data, 2 * np.ceil(2 * blur_mm / voxel_mm).astype(int) + 1)
    steps = np.maximum(np.round(spacing_mm / voxel_mm), 1).astype(int)
    indices = np.argwhere((near & (share > 0.85))[:: steps[0], :: steps[1], :: steps[2]]) * steps
    points_mm, at = image.positions_mm(indices), tuple(indices.T)
    values = total[at] / share[at] / np.median(image.data[tissue.data])
    x, y, z = ((points_mm - cap_mm + [0, 0, 20]) / _RADIUS_MM).T
    powers = [each for each in product(range(degree + 1), repeat=3) if 0 < sum(each) <= degree]
    return _Samples(points_mm, values, np.column_stack([x**a * y**b * z**c for a, b, c in powers]))


def _blurred(data: Array, widths: Array) -> Array:
    """Blur with a Gaussian that is applied to the spectrum, as sampled ones fail below a voxel's width."""
    data = data.astype(np.float32)
    for width in widths:
        count = len(data)
        spectrum = np.exp(-2 * (np.pi * width * np.fft.rfftfreq(2 * count)) ** 2)
        data = np.tensordot(data, toeplitz(np.fft.irfft(spectrum)[:count]).astype(np.float32), (0, 0))
    return data


def _refine(
    maps: TissueMaps, samples: _Samples, to_model: Array, pivot_mm: Array, steps: int, *, rigid: bool
) -> _Fit:
    fit, table = _Fit(to_model), maps.values.reshape(-1, maps.values.shape[-1])
    shading = np.zeros(samples.polynomials.shape[1])
    trust = np.ones(len(samples.values))
    for _ in range(steps):
        points_mm = samples.points_mm @ fit.to_model[:3, :3].T + fit.to_model[:3, 3]
        (used,) = np.nonzero(maps.weight.nearest(points_mm) > 0.01)
        if len(used) < _MIN_SAMPLES:
            return _Fit(fit.to_model)
        points_mm, polynomials = points_mm[used], samples.polynomials[used]
        flat, shares, slopes = maps.corners(points_mm)
        corners = table[flat]
        basis = np.einsum("cp,cpm->pm", shares, corners).astype(float)
        region, inside = (np.sum(shares * v.data.ravel()[flat], axis=0) for v in (maps.weight, maps.inside))

        values = samples.values[used] * np.exp(-np.clip(polynomials @ shading, -3, 3))
        contrast = _least_squares(basis, values, region * trust[used])
        predicted = basis @ contrast
        residual = values - predicted
        scale = 1.48 * np.median(np.abs(residual[inside > 0.1])) if inside.max() > 0.1 else 1.0
        trust[used] = 1 / (1 + (residual / (_CAUCHY * scale + 1e-6)) ** 2)

        gradient = np.einsum("acp,cp->pa", slopes, corners @ contrast.astype(np.float32))
        arm = (points_mm - pivot_mm) / _RADIUS_MM
        linear = np.cross(arm, gradient) if rigid else (gradient[:, :, None] * arm[:, None]).reshape(-1, 9)
        columns = np.hstack([gradient, linear, predicted[:, None] * polynomials, basis])
        step = _least_squares(columns, residual, region * trust[used])
        motion, change, _ = np.split(step, np.cumsum([3 + linear.shape[1], len(shading)]))
        shading += change
        length_mm = float(np.linalg.norm(motion))
        motion *= min(1, _LONGEST_STEP_MM / (length_mm + 1e-9))
        match = _correlation(values, predicted, region * (inside > 0.5))
        fit = _Fit(_moved(motion, pivot_mm) @ fit.to_model, match, points_mm, values, predicted, region)
        if length_mm < _SETTLED_MM * (maps.blur_mm / 3) ** 2:
            break
    return fit


def _detail_match(model: HeadModel, fit: _Fit) -> float:
    """The partial correlation of image and fit, given the coarse maps: any head is alike at that blur."""
    if not len(fit.values):
        return 0.0
    flat, shares, _ = model.coarse.corners(fit.points_mm)
    table = model.coarse.values.reshape(-1, model.coarse.values.shape[-1])
    smooth = np.einsum("cp,cpm->pm", shares, table[flat]).astype(float)
    a, b = (each - smooth @ _least_squares(smooth, each, fit.weights) for each in (fit.values, fit.predicted))
    return max(_correlation(a, b, fit.weights), 0.0)


def _moved(motion: Array, pivot_mm: Array) -> Array:
    """A shift, and then a rotation vector or a matrix's change, all in mm at the head's radius."""
    matrix, linear = np.eye(4), motion[3:] / _RADIUS_MM
    matrix[:3, :3] = turn(linear) if len(linear) == 3 else np.eye(3) + linear.reshape(3, 3)
    matrix[:3, 3] = motion[:3] + pivot_mm - matrix[:3, :3] @ pivot_mm
    return matrix


def _least_squares(columns: Array, values: Array, weights: Array) -> Array:
    weighted = columns.T * weights
    normal = weighted @ columns
    normal[np.diag_indices_from(normal)] += 1e-5 * normal.diagonal() + 1e-7 * weights.sum()
    return np.linalg.solve(normal, weighted @ values)


def _correlation(a: Array, b: Array, weights: Array) -> float:
    if weights.sum() < _MIN_SAMPLES:
        return 0.0
    (aa, ab), (_, bb) = np.cov(a, b, aweights=weights)
    return float(ab / np.sqrt(aa * bb + 1e-12))


def _apart_mm(a: _Fit, b: _Fit, centre_mm: Array) -> float:
    change = (a.to_model - b.to_model)[:3]
    return float(np.linalg.norm(change @ [*centre_mm, 1]) + _RADIUS_MM * np.linalg.norm(change[:, :3], 2))
