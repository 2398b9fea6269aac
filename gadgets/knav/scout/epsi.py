"""Each coil's image as a function of the time after the pulse: echo-planar spectroscopic imaging (EPSI).

After a Fourier transform over the phase encodings, each column of voxels gives
`s(τ) = Σ_z m(z, τ) exp(-2πi kz(τ) z)`. In time, m is a Gaussian process with the spectrum of water and fat
in a shimmed head, and is found as the posterior mean. Fat and field stay in it, unseparated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.ndimage as ndimage
from scipy.interpolate import CubicSpline

from knav.arrays import Array, phasor
from knav.parallel import mapped, share
from knav.scout.body import body_mask
from knav.scout.lines import ScoutLines

FAT_HZ_PER_TESLA = 3.45 * 42.577
# Widths (Hz per tesla) and shares of the spectrum's lines: the brain, the scalp, and the face and neck.
_WIDTHS, _SHARES = np.array([12.0, 45.0, 120.0]), np.array([0.85, 0.14, 0.01])
_FAT_SHARE = 0.5  # of water's power
_NOISE_SHARE = 5e-4  # of a strong column's power
_LENGTH_MM = 344.0  # the field of view along z
_NECK_MM = 35.0  # the field of view is centred this far below the signal's centre
_TAPER = (0.85, 1.05)  # of the reach
_CALIBRATION_COLUMNS = 160
_SETTLED_S = 2e-7  # a smaller step of the delays is the last
_KNOTS = 48  # in time
_STRONGEST = 3  # functions of time, the last ones, by which the body is found
_Signals = Callable[[int, Array | slice], Array]
"""Gives the columns at one x and some y, without the phase across the readout: (y, channels, samples)."""


@dataclass(frozen=True, eq=False)
class Echoes:
    """The scout's coil images, each voxel as the coefficients of a few functions of time."""

    body: Array
    voxels: Array
    """Two masks on the grid: the tissue, and the tissue dilated by one voxel."""
    images: Array
    """The first pass, complex64 (voxels, channels, functions of time)."""
    second_images: Array | None
    """The second pass, if there is one."""
    in_time: CubicSpline
    """Those functions, which are orthonormal over the readout."""
    origin_mm: Array
    """The position of the first voxel, in the scout's frame."""
    voxel_mm: Array
    fat_hz: float
    """Fat's chemical shift, with the sign that the data show, or the physical one if they hold no fat."""
    delays_s: Array
    """The readout gradient's delay as it shows along x, y and z."""


def reconstruct(lines: ScoutLines, tesla: float, second: ScoutLines | None = None) -> Echoes:
    """Reconstruct a scout's pass, and any second one on the same grid. Raises UnusableScout."""
    reach = float(np.abs(lines.k_per_mm[:, 2]).max())
    counts = np.maximum(np.rint(2 * reach / lines.step_per_mm), np.ptp(lines.steps, axis=0) + 1).astype(int)
    voxel_mm = np.r_[1 / (counts * lines.step_per_mm), 0.5 / reach]
    shape = np.r_[counts, round(_LENGTH_MM / voxel_mm[2])]
    columns = _columns(lines, counts, reach)
    power = np.vecdot(columns[..., ::4], columns[..., ::4]).real
    first = (
        np.rint(
            (_centre_mm(lines, power.sum(axis=2), voxel_mm) - _NECK_MM * lines.frame.rotation[2]) / voxel_mm
        )
        - shape // 2
    )
    x, y, z = (voxel_mm[axis] * (first[axis] + np.arange(shape[axis])) for axis in range(3))
    positions = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    columns, power = (each.reshape(len(positions), *each.shape[2:]) for each in (columns, power))
    # The column at each position. They are too large to be moved there.
    order = np.roll(np.arange(len(positions)).reshape(counts), -first[:2].astype(int), axis=(0, 1)).ravel()

    fat_hz, delays = _calibrate(lines, z, tesla, *_strongest(columns, power[order], order, positions))
    model = _Column(lines, z, fat_hz, tesla, delays)
    inverse = np.ascontiguousarray(model.inverse(reach).T, np.complex64).reshape(columns.shape[2], len(z), -1)
    rows, positions = order.reshape(counts), positions.reshape(*counts, 2)

    def signals(of: Array, row: int, some: Array | slice) -> Array:
        return np.asarray(of[rows[row, some]] * model.phase_correction(positions[row, some])[:, None])

    body, voxels, images = _images(partial(signals, columns), len(rows), inverse)
    others = _columns(second, counts, reach).reshape(columns.shape) if second else None
    return Echoes(
        body,
        voxels,
        images,
        None if others is None else _within(voxels, partial(signals, others), inverse),
        model.in_time,
        first * voxel_mm,
        voxel_mm,
        fat_hz,
        delays[:3],
    )


def _images(signals: _Signals, rows: int, inverse: Array) -> tuple[Array, Array, Array]:
    """Return the first fields of `Echoes`.

    The weaker functions of time are worked out only where the body is. `inverse` is (samples, z, functions of
    time).
    """
    weak, strong = map(
        np.ascontiguousarray, np.split(inverse, [max(0, inverse.shape[2] - _STRONGEST)], axis=2)
    )

    def begin(row: int) -> tuple[Array, Array]:
        found = _solved(signals(row, slice(None)), strong)
        return found.swapaxes(1, 2), np.sqrt(np.square(found.view(np.float32)).sum(axis=1).sum(axis=2))

    begun = mapped(begin, range(rows))
    body = body_mask(np.array([size for _, size in begun]))
    voxels = ndimage.binary_dilation(body)
    strongest = np.concatenate([found[kept] for (found, _), kept in zip(begun, voxels, strict=True)])
    return body, voxels, np.concatenate([_within(voxels, signals, weak), strongest], axis=2)


def _within(voxels: Array, signals: _Signals, inverse: Array) -> Array:
    """Return the images in a mask, (voxels, channels, functions of time)."""

    def solve(row: int) -> Array:
        (y,), (z,) = (np.nonzero(voxels[row].any(axis=axis)) for axis in (1, 0))
        span = slice(z[0], z[-1] + 1)
        return np.asarray(_solved(signals(row, y), inverse[:, span]).swapaxes(1, 2)[voxels[row, y, span]])

    return np.concatenate(mapped(solve, np.flatnonzero(voxels.any(axis=(1, 2))).tolist()))


def _solved(signals: Array, inverse: Array) -> Array:
    product = signals.reshape(-1, len(inverse)) @ inverse.reshape(len(inverse), -1)
    return np.asarray(product.reshape(*signals.shape[:2], *inverse.shape[1:]))


def _calibrate(
    lines: ScoutLines, z_mm: Array, tesla: float, signals: Array, positions_mm: Array
) -> tuple[float, Array]:
    """Return fat's signed frequency and the delays of `_Column`, by maximum likelihood on some columns."""
    fat_hz, delays = FAT_HZ_PER_TESLA * tesla, np.zeros(4)

    def tried(hz: float) -> tuple[float, float, _Column]:
        model = _Column(lines, z_mm, hz, tesla, delays)
        return model.negative_log_likelihood(signals, positions_mm), hz, model

    for _ in range(3):
        _, fat_hz, model = min(mapped(tried, (fat_hz, -fat_hz)), key=lambda each: each[0])
        delays = delays + (step := model.step(signals, positions_mm))
        if np.abs(step[:3]).max() < _SETTLED_S:
            break
        delays = delays + _Column(lines, z_mm, fat_hz, tesla, delays).step(signals, positions_mm)
    return fat_hz, delays


def _temporal_basis(time_s: Array, fat_hz: float, tesla: float) -> tuple[CubicSpline, Array]:
    """Return the Gaussian process's Karhunen-Loève basis over the readout, and each function's share."""
    knots_s = np.linspace(time_s[0], time_s[-1], _KNOTS)
    lag_s = knots_s[:, None] - knots_s
    line = np.exp(-2 * (np.pi * lag_s[..., None] * _WIDTHS * max(tesla, 1.5)) ** 2) @ _SHARES
    powers, functions = np.linalg.eigh(line * (1 + _FAT_SHARE * np.exp(2j * np.pi * fat_hz * lag_s)))
    kept = powers > 1e-4 * powers.sum()
    return CubicSpline(knots_s, functions[:, kept] * np.sqrt(_KNOTS)), powers[kept] / powers.sum()


def _columns(lines: ScoutLines, counts: Array, reach_per_mm: float) -> Array:
    """Transform the phase encodings, to (x, y, channels, samples) with voxel 0 at the frame's origin.

    Of a repeated line the last counts.
    """
    grid = np.zeros((*counts, lines.data[0].size), np.complex64)
    taper = _taper(np.hypot(*(lines.steps * lines.step_per_mm).T) / reach_per_mm)
    # Matrices are faster than an FFT here: the counts are small and often prime, and many lines are missing.
    along_x, along_y = (scipy.linalg.dft(count).conj() / count for count in counts)
    along_x, (x, y) = along_x.astype(np.complex64), (lines.steps % counts).T

    def fill(row: int) -> None:
        if latest := list({y[line]: line for line in np.flatnonzero(x == row)}.values()):
            weights = (along_y[:, y[latest]] * taper[latest]).astype(np.complex64)
            np.matmul(weights, lines.data[latest].reshape(len(latest), -1), out=grid[row])

    def finish(column: int) -> None:
        grid[:, column] = along_x @ grid[:, column]

    share(fill, counts[0])
    share(finish, counts[1])
    return grid.reshape(*counts, *lines.data.shape[1:])


def _taper(share: Array) -> Array:
    return np.asarray(np.cos(np.pi / 2 * np.clip((share - _TAPER[0]) / (_TAPER[1] - _TAPER[0]), 0, 1)) ** 2)


def _centre_mm(lines: ScoutLines, power: Array, voxel_mm: Array) -> Array:
    """Return the circular mean of the signal's power along each axis. `power`: of each column."""
    centre = [
        np.angle(profile @ np.exp(2j * np.pi * np.arange(len(profile)) / len(profile))) * len(profile) * step
        for profile, step in zip((power.sum(axis=1), power.sum(axis=0)), voxel_mm, strict=False)
    ]
    middle, steps = lines.data[np.hypot(*lines.steps.T).argmin()], np.diff(lines.k_per_mm[:, 2])
    turned = np.sum(middle[:, 1:] * middle[:, :-1].conj(), axis=0)
    forth, back = turned[steps > 0].sum(), turned[steps < 0].sum()
    return np.asarray(np.r_[centre, -np.angle(forth + back.conj()) / np.abs(steps).max()] / (2 * np.pi))


def _strongest(columns: Array, power: Array, order: Array, positions_mm: Array) -> tuple[Array, Array]:
    """Return a channel from each of many bright columns, at unit power, and where those columns are."""
    bright = np.flatnonzero(power.sum(axis=1) > 0.1 * np.quantile(power.sum(axis=1), 0.9))
    bright = bright[:: 1 + len(bright) // _CALIBRATION_COLUMNS]
    signals = columns[order[bright], power[bright].argmax(axis=1)].astype(complex)
    return signals / np.sqrt(np.mean(np.abs(signals) ** 2, axis=1, keepdims=True)), positions_mm[bright]


class _Column:
    """The signal model of a column of voxels.

    `delays`: the readout gradient's delay (s) as it shows along x, y and z, and the phase that its eddy
    currents give every voxel, in cycles per cycle/mm/s. Uncorrected, each makes odd and even echoes differ.
    """

    def __init__(self, lines: ScoutLines, z_mm: Array, fat_hz: float, tesla: float, delays: Array) -> None:
        time_s = lines.time_s
        self.in_time, shares = _temporal_basis(time_s, fat_hz, tesla)
        self._prior_sds = np.sqrt(shares / len(z_mm))

        path = CubicSpline(time_s, lines.k_per_mm[:, 2])
        self._z_mm, self._kz, self._speed = z_mm, path(time_s - delays[2]), path(time_s - delays[2], 1)
        self._across, self._delays = lines.k_per_mm[:, :2] - np.outer(self._speed, delays[:2]), delays
        self._waves = np.exp(-2j * np.pi * np.outer(self._kz, z_mm))
        self._functions = self.in_time(time_s) * self._prior_sds
        self._temporal = self._functions @ self._functions.conj().T
        """The samples' covariance is this times that of the waves along z, plus the noise's."""
        covariance = (self._waves @ self._waves.conj().T) * self._temporal
        covariance[np.diag_indices_from(covariance)] += _NOISE_SHARE
        self._factor = scipy.linalg.cho_factor(covariance, lower=True, check_finite=False)

    def phase_correction(self, positions_mm: Array) -> Array:
        """Return the factors that take out what the readout plays along x and y, (columns, samples)."""
        cycles = positions_mm @ self._across.T - self._delays[3] * self._speed
        return phasor(2 * np.pi * cycles)

    def negative_log_likelihood(self, signals: Array, positions_mm: Array) -> float:
        """Return it for signals, (columns, samples), up to a constant."""
        aligned = (signals * self.phase_correction(positions_mm)).T
        return float(np.vdot(aligned, self._solve(aligned)).real)

    def step(self, signals: Array, positions_mm: Array) -> Array:
        """Return the Gauss-Newton step of the delays toward the greatest likelihood."""
        aligned = (signals * self.phase_correction(positions_mm)).T
        weighted = self._solve(aligned)
        fitted = aligned - _NOISE_SHARE * weighted
        along_z = ((self._waves * self._z_mm) @ self._waves.conj().T * self._temporal) @ weighted
        slopes = np.array([fitted * positions_mm[:, 0], fitted * positions_mm[:, 1], along_z, fitted])
        slopes *= 2j * np.pi * self._speed[:, None]
        # The curvature only sets the step's length, so single precision will do.
        factor = self._factor[0].astype(np.complex64)
        solve = partial(scipy.linalg.solve_triangular, factor, lower=True, check_finite=False)
        white = np.array([solve(each) for each in slopes.astype(np.complex64)], complex)
        rows, gradient = white.reshape(4, -1).view(float), slopes.reshape(4, -1).conj() @ weighted.ravel()
        return np.asarray(np.linalg.solve(rows @ rows.T, gradient.real))

    def inverse(self, reach_per_mm: float) -> Array:
        """Return the matrix from samples to voxels and functions of time, (z × functions, samples)."""
        forward = (self._waves[:, :, None] * self._functions[:, None]).reshape(len(self._kz), -1)
        coefficients = self._solve(forward).conj().T.reshape(len(self._z_mm), len(self._prior_sds), -1)
        taper = _taper(np.abs(self._kz) / reach_per_mm)
        return np.asarray((coefficients * self._prior_sds[:, None] * taper).reshape(-1, len(self._kz)))

    def _solve(self, right: Array) -> Array:
        return np.asarray(scipy.linalg.cho_solve(self._factor, right, check_finite=False))
