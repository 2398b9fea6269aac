"""Estimating the Nyquist ghost: the factor, log-linear along read, between EPI's odd and even lines."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from knav.arrays import Array

_MAX_SHIFT = 6
"""The search's reach for the shift between odd and even echoes, in cycles per field of view. This is
heuristic."""
_MAX_GAIN = 0.5
"""A larger change of the logarithmic gain across the field of view is taken for noise. This is heuristic."""
_MIN_BENEFIT = 0.01
"""A phase that lowers the image's L1 norm by a smaller share is the object's, and no ghost. This is
heuristic."""
_DARK, _BRIGHT = 0.2, 0.3
"""Air is under this share of the pixel opposite, and that pixel over this share of tissue. This is
heuristic."""
_MIN_AIR, _MIN_DIMMING = 0.02, 0.15
"""The share of the pixels that must be air, and that by which a correction must dim them. This is
heuristic."""


class Ghost(NamedTuple):
    """The odd lines' profiles have the extra factor `exp(i phase + 2πi shift x + gain x)`."""

    phase: float = 0.0
    shift_per_m: float = 0.0
    gain_per_m: float = 0.0
    """It comes from the slope of the receiver's frequency response, which the polarities see mirrored."""

    def then(self, other: "Ghost") -> "Ghost":
        """The product of the two factors."""
        return Ghost(*(a + b for a, b in zip(self, other, strict=True)))

    def correction(self, x_m: Array, *, is_odd: bool) -> Array:
        """The factor for a profile. The slopes come from both polarities, so each takes half."""
        ramp = (1j * np.pi * self.shift_per_m + self.gain_per_m / 2) * x_m
        return np.asarray(np.exp(-ramp - 1j * self.phase if is_odd else ramp))


class Profiles(NamedTuple):
    """EPI lines after the Fourier transform along read."""

    values: Array
    """Complex, (lines, coils, pixels)."""
    is_odd: Array
    """Whether each line was read with the negative polarity, (lines,)."""
    x_m: Array
    """The evenly spaced positions of the pixels along read, in m."""
    ky: Array | None = None
    """Each line's phase encoding in any unit, (lines,). Phase-correction lines have none."""


def from_phase_correction(lines: Profiles) -> Ghost | None:
    """The ghost that lines without phase encoding show, or None if they cannot tell."""
    profiles, is_odd, x_m, _ = lines
    # With one polarity at both ends, the two means have one echo time, and off-resonance drops out.
    if len(is_odd) > 2 and is_odd[0] != is_odd[-1]:
        profiles, is_odd = profiles[1:], is_odd[1:]
    if is_odd.all() or not is_odd.any() or not np.isfinite(profiles).all():
        return None
    even, odd = (profiles[which].astype(complex).mean(axis=0) for which in (~is_odd, is_odd))
    if not (cross := (even.conj() * odd).sum(axis=0)).any():
        return None
    # The lag-one autocorrelation needs no unwrapping; least squares then refines it.
    slope = np.angle(np.vdot(cross[:-1], cross[1:])) / (x_m[1] - x_m[0])
    level = cross * np.exp(-1j * slope * x_m)
    phase, weights = np.angle(level.sum()), np.sqrt(np.abs(cross) / np.abs(cross).max())
    sizes = np.linalg.norm([even, odd], axis=1)
    log_ratio = 2 * (sizes[1] - sizes[0]) / (sizes.sum(axis=0) + 1e-9 * sizes.max())
    left = log_ratio + 1j * np.angle(level * np.exp(-1j * phase))
    offset, more = np.linalg.lstsq(np.column_stack([weights, weights * x_m]), weights * left)[0]
    gain = np.clip(more.real, -_MAX_GAIN / np.ptp(x_m), _MAX_GAIN / np.ptp(x_m))
    return Ghost(float(phase + offset.imag), float(slope + more.imag) / (2 * np.pi), float(gain))


def from_image(lines: Profiles, known: Ghost | None = None) -> Ghost:
    """The ghost that the lines of an image show, beyond what is `known`."""
    profiles, is_odd, x_m, ky = lines
    assert ky is not None
    gaps = np.diff(np.unique(ky))
    if is_odd.all() or not is_odd.any() or len(gaps) < 2 or not np.isfinite(profiles).all():
        return Ghost()
    y = np.arange(len(ky)) / (len(ky) * np.median(gaps))
    waves = np.exp(2j * np.pi * np.outer(y, ky))
    even, odd = (np.tensordot(waves[:, which], profiles[which], 1) for which in (~is_odd, is_odd))
    start = known or _least_norm(even, odd, x_m)
    rest = _from_air(
        even * start.correction(x_m, is_odd=False), odd * start.correction(x_m, is_odd=True), x_m
    )
    return rest if known else start.then(rest)


def _from_air(even: Array, odd: Array, x_m: Array) -> Ghost:
    """A small ghost, from the dark pixels that lie opposite bright ones: there it is linear in its terms.

    Phase-correction lines miss some, as eddy currents have not settled in the first echoes.
    """
    image, opposite = (np.moveaxis(each, 1, 2) for each in (even + odd, odd - even))
    size, size_opposite = np.linalg.norm(image, axis=2), np.linalg.norm(opposite, axis=2)
    is_air = (size < _DARK * size_opposite) & (size_opposite > _BRIGHT * np.quantile(size_opposite, 0.9))
    if is_air.mean() < _MIN_AIR:
        return Ghost()
    image, opposite, x = image[is_air], opposite[is_air], np.broadcast_to(x_m, is_air.shape)[is_air]
    terms = np.column_stack([np.full(len(x), 0.5j), 1j * np.pi * x, x / 2])
    ratio, left = np.vecdot(opposite, image) / size_opposite[is_air] ** 2, size[is_air]
    # Reweighting gives the least absolute values, which faint tissue among the air does not sway.
    for _ in range(8):
        weights = size_opposite[is_air] / np.sqrt(left + 1e-4 * size_opposite[is_air])
        rows, values = weights[:, None] * terms, weights * ratio
        found = np.linalg.lstsq(np.vstack([rows.real, rows.imag]), np.r_[values.real, values.imag])[0]
        left = np.linalg.norm(image - (terms @ found)[:, None] * opposite, axis=1)
    return Ghost(*found.tolist()) if left.sum() < (1 - _MIN_DIMMING) * size[is_air].sum() else Ghost()


def _least_norm(even: Array, odd: Array, x_m: Array) -> Ghost:
    """The phase that gives the image, even + odd, the least L1 norm.

    Half a turn more would move the image by half its field of view, so the smaller phase is taken.
    """
    power, cross = (np.abs(even) ** 2 + np.abs(odd) ** 2).sum(axis=1), 2 * (even.conj() * odd).sum(axis=1)

    def norms(phases: Array) -> Array:
        """The L1 norm of each column of the image, with the odd lines turned by these phases."""
        return np.asarray(np.sqrt(np.abs(power + (cross * np.exp(-1j * phases)).real)).sum(axis=0))

    if not (before := norms(np.zeros(())).sum()):
        return Ghost()
    fov_m, count = len(x_m) * (x_m[1] - x_m[0]), 32
    turns = 2 * np.pi * x_m / fov_m
    table = np.array([norms(np.array(2 * np.pi * n / count)) for n in range(count)])
    tried = np.mgrid[-np.pi / 2 : np.pi / 2 : 17j, -_MAX_SHIFT:_MAX_SHIFT:0.1].reshape(2, -1).T
    rows = np.rint((tried[:, :1] + tried[:, 1:] * turns) * count / (2 * np.pi)).astype(int) % count
    start = tried[table[rows, np.arange(len(x_m))].sum(axis=1).argmin()]
    best = minimize(
        lambda at: norms(at[0] + at[1] * turns).sum() / before,
        start,
        method="Nelder-Mead",
        options={"initial_simplex": start + 0.1 * np.eye(3, 2), "xatol": 2e-3},
    )
    return Ghost(float(best.x[0]), float(best.x[1] / fov_m)) if best.fun < 1 - _MIN_BENEFIT else Ghost()
