"""The compiled passes of a navigator's fit.

Complex arrays are planar here: (..., real and imaginary part, samples), in single precision, with zeros up to
whole SIMD vectors. A fit takes as long as its weights take to come from memory, so those are 16-bit integers,
each quantity's with a scale. The kernels have plain loops only: numba takes seconds to compile each
kind of array expression.
"""

from typing import Any, NamedTuple

import numpy as np

from knav.arrays import Array, brief_kernel, inlined, kernel
from knav.motion import rigid
from knav.motion.rigid import Rigid, Vector
from knav.motion.scouted.state import OperatingPoint, largest_change_mm
from knav.simd import WIDTH, aligned, exponential, load, padded, scale_of, splat, store, times

# Where each quantity begins among the cached weights. Up to the slope they are the fixed effects of
# `linearisation.py`. The last are what the patches add to the brain's frequency and slope.
_ROTATION, _SHIFT, _FREQUENCY, _DECAY, _SLOPE, _BRAIN_FREQUENCY, _BRAIN_SLOPE = 0, 3, 6, 7, 8, 11, 12
# The five scalars, which are demodulated from the data, are the shift, the frequency and the decay.
_CYCLES = (0.05, 0.05, 0.05, 1e-3, 1e-3)  # about what a unit of each scalar does to a sample
_CONVERGED_CYCLES, _MAX_STEPS = 1e-4, 8


class Quantised(NamedTuple):
    """Rows of complex (samples, channels) as 16-bit integers, in the order in which a fit reads them."""

    integers: Array
    """(vectors of samples, rows, channels, 2, `WIDTH`)."""
    scales: Array
    """The unit of each row."""


class Weights(NamedTuple):
    """What `fit` needs of a linearisation."""

    point: OperatingPoint
    centre_mm: Vector
    """The head's centre, where the scout saw it."""
    estimators: Quantised
    """Each quantity's GLS weights, and then the gain's matched filter."""
    effects: Quantised
    """The signal's derivatives by rotation and slope, and the coils' by rotation and shift: 12 rows."""
    rates: Array
    """What a unit of each scalar does to each sample: cycles for four, and nepers for the decay."""
    per_displacement: Array
    """How the estimators' sums change with a rotation and a shift among the coils, (6, estimators)."""


class Anchor(NamedTuple):
    """The model's signal in the state that the linear step starts from."""

    point: OperatingPoint
    frame: Rigid
    factors: Array
    """Each sample's coverage times its `Observation.receiver`, planar."""
    signal: Array
    """The signal with the random effects of the linearisation's own navigator, planar."""
    offsets: Array
    """The estimators' sums for the model's own signal."""


class CompiledGlsFit(NamedTuple):
    """The result of `fit`. The fields are those of `HeadState` and `GlsFit`."""

    pose: Rigid
    slope_hz_per_mm: Vector
    offset_hz: float
    decay_per_s: float
    brain_offset_hz: float
    brain_slope_hz_per_mm: Vector
    mean_residual_power: float
    spike: float
    away_mm: float
    from_anchor_mm: float


def planar(values: Array) -> Array:
    """Convert complex (..., samples, channels) to planar (..., channels, 2, samples)."""
    values = np.swapaxes(values, -1, -2)
    count = values.shape[-1]
    out = aligned(*values.shape[:-1], 2, padded(count))
    out[..., 0, :count], out[..., 1, :count], out[..., count:] = values.real, values.imag, 0
    return out


def quantised(values: Array) -> Quantised:
    """Convert complex (rows, samples, channels)."""
    rows, count, channels = values.shape
    out = aligned(padded(count) // WIDTH, rows, channels, 2, WIDTH, dtype=np.int16)
    pack(np.ascontiguousarray(values, np.complex64).view(np.float32), out, scales := np.empty(rows, "f"))
    return Quantised(out, scales)


@kernel
def pack(floats: Array, out: Array, scales: Array) -> None:
    """Fill a `Quantised`'s arrays from a float32 view, (rows, samples, 2 × channels)."""
    (rows, count, columns), target = floats.shape, out.reshape(*out.shape[:2], -1, WIDTH)
    flat, whole = floats.reshape(rows, -1), np.zeros((len(out) * WIDTH, columns), np.int16)
    integers = whole.reshape(-1)
    for row in range(rows):
        source = flat[row]
        scales[row] = scale_of(source)
        factor = np.float32(1) / scales[row]
        for at in range(count * columns):
            integers[at] = np.rint(factor * source[at])
        for vector in range(len(out)):
            for column in range(columns):
                for n in range(WIDTH):
                    target[vector, row, column, n] = whole[np.uint64(vector * WIDTH + n), column]


# A kernel that only kernels call is optimised a second time if it is loaded from numba's cache, and this
# one's sum would then round otherwise than when it has just been compiled.
@inlined
def gather(data: Array, kept: Array, combination: Array, factors: Array, out: Array) -> bool:
    """Put the `kept` samples of complex (coils, samples) into channels, times planar `factors`.

    Return False if they are all zero, or not finite.
    """
    size, last = out.shape[2], len(out) - 1
    coils, total = np.zeros((len(data), 2, size), np.float32), 0.0
    for c in range(len(data)):
        part = np.float32(0)
        for n in range(len(kept)):
            value = data[c, np.uint64(kept[n])]
            coils[c, 0, n], coils[c, 1, n] = value.real, value.imag
            part += abs(value.real) + abs(value.imag)
        total += float(part)
    if not 1e-30 < total < 1e38:
        return False
    scale = splat(len(kept) / total)
    for n in range(0, size, WIDTH):
        real, imaginary = scale * load(factors, n), scale * load(factors, size + n)
        for first in range(0, len(out), 2):
            second = min(first + 1, last)
            a = b = u = v = splat(0)
            for c in range(len(coils)):
                x, y = load(coils, 2 * c * size + n), load(coils, (2 * c + 1) * size + n)
                p, q = splat(combination[first, c].real), splat(combination[first, c].imag)
                a, b = a + p * x - q * y, b + p * y + q * x
                p, q = splat(combination[second, c].real), splat(combination[second, c].imag)
                u, v = u + p * x - q * y, v + p * y + q * x
            (a, b), (u, v) = times(a, b, real, imaginary), times(u, v, real, imaginary)
            for row, sums in ((2 * first, a), (2 * first + 1, b), (2 * second, u), (2 * second + 1, v)):
                store(out, row * size + n, sums)
    return True


@kernel
def correlate(estimators: Quantised, data: Array, out: Array) -> None:
    """Set `out[q, n] = Σ_c estimators[q, c, n] data[c, n]`. `data` and `out` are planar."""
    (weights, scales), (channels, _, size) = estimators, data.shape
    layout = (size // WIDTH, len(scales), channels, 2, WIDTH)
    if size % WIDTH or weights.shape != layout or out.shape != (len(scales), 2, size):
        raise ValueError("the weights are for other samples")
    at = 0
    for n in range(0, size, WIDTH):
        for q in range(len(scales)):
            ax = ay = bx = by = splat(0)
            for c in range(channels):
                a, b, at = load(weights, at), load(weights, at + WIDTH), at + 2 * WIDTH
                x, y = load(data, 2 * c * size + n), load(data, (2 * c + 1) * size + n)
                ax, ay, bx, by = ax + a * x, ay + a * y, bx + b * x, by + b * y
            store(out, 2 * q * size + n, (ax - by) * splat(scales[q]))
            store(out, (2 * q + 1) * size + n, (ay + bx) * splat(scales[q]))


@inlined
def _demodulation(rates: Array, scalars: Array, out: Array) -> None:
    """Set `exp(2πi Σ scalars rates)` over the first four, times `exp(scalars[4] rates[4])`."""
    f = np.float32
    x, y, z, hz, decay = f(scalars[0]), f(scalars[1]), f(scalars[2]), f(scalars[3]), f(scalars[4])
    for n in range(rates.shape[1]):
        turns = x * rates[0, n] + y * rates[1, n] + z * rates[2, n] + hz * rates[3, n]
        # A series for an eighth of the exponent, squared three times.
        a, b = decay * rates[4, n] / f(8), f(np.pi / 4) * (turns - np.rint(turns))
        u, v = exponential(a, b)
        for _ in range(3):
            u, v = u * u - v * v, f(2) * u * v
        out[0, n], out[1, n] = u, v


@kernel
def iterate(
    products: Array,
    rates: Array,
    scalars: Array,
    offsets: Array,
    per_shift: Array,
    step: Array,
    factor: Array,
) -> bool:
    """Find each quantity's `step`, and the `factor` that takes the gain and the scalars out of the data.

    `products` are those of `correlate`, with the gain's last. `offsets` are their sums for the model's own
    signal, which change by `per_shift`. The result is False if the scalars are far from their start.
    """
    count, sums, gain = len(step), np.empty(len(products), np.complex128), 1 + 0j
    before, now = np.zeros(5), np.zeros(5)
    for _ in range(_MAX_STEPS):
        for index in range(5):
            now[index] = scalars[index] + before[index]
        _demodulation(rates, now, factor)
        for q in range(count + 1):
            a, b, u, v = products[q, 0], products[q, 1], factor[0], factor[1]
            real = imaginary = np.float32(0)
            for n in range(len(a)):
                real += a[n] * u[n] - b[n] * v[n]
                imaginary += a[n] * v[n] + b[n] * u[n]
            sums[q] = complex(real, imaginary)
        if not 1e-20 < abs(sums[count]) < 1e20:
            return False
        for q in range(count, -1, -1):
            expected = offsets[q]
            for index in range(3):
                expected += per_shift[index, q] * before[index]
            if q == count:
                gain = expected / sums[q]
            else:
                step[q] = (sums[q] * gain - expected).real
        change = size = 0.0
        for index in range(5):
            change += abs(step[_SHIFT + index]) * _CYCLES[index]
            before[index] += step[_SHIFT + index]
            step[_SHIFT + index] = before[index]
            size += abs(before[index]) * _CYCLES[index]
        if not size < 1:
            return False
        if change < _CONVERGED_CYCLES:
            break
    for n in range(factor.shape[1]):
        value = gain * complex(factor[0, n], factor[1, n])
        factor[0, n], factor[1, n] = value.real, value.imag
    return True


@kernel
def residual_power(
    data: Array, factor: Array, signal: Array, effects: Quantised, sizes: Array, out: Array
) -> None:
    """Set `out[n] = Σ_c |data[c, n] factor[n] - signal[c, n] - Σ_e sizes[e] effects[e, c, n]|²`."""
    size, left, at = len(out), np.empty(2 * len(data) * WIDTH, np.float32), 0
    integers = effects.integers
    for n in range(0, size, WIDTH):
        u, v, power = load(factor, n), load(factor, size + n), splat(0)
        for c in range(len(data)):
            here = 2 * c * size + n
            real, imaginary = times(load(data, here), load(data, here + size), u, v)
            store(left, 2 * c * WIDTH, real - load(signal, here))
            store(left, (2 * c + 1) * WIDTH, imaginary - load(signal, here + size))
        for e in range(len(sizes)):
            weight = splat(sizes[e] * effects.scales[e])
            for to in range(0, len(left), WIDTH):
                store(left, to, load(left, to) - weight * load(integers, at))
                at += WIDTH
        for to in range(0, len(left), WIDTH):
            power = power + load(left, to) * load(left, to)
        store(out, n, power)


@inlined
def _median(values: Array) -> float:
    """Return the median to 1%, by bisection of its logarithm."""
    low, high = 1e-12, 1e6
    for _ in range(12):
        middle, below = np.float32((low * high) ** 0.5), 0
        for n in range(len(values)):
            below += values[n] < middle
        low, high = (float(middle), high) if 2 * below < len(values) else (low, float(middle))
    return high


@kernel
def summary(power: Array) -> tuple[float, float]:
    """Return the mean of a residual's power, and the ratio by which its worst sample stands out.

    A sample is compared with the mean of the median and its higher neighbour, three samples away.
    """
    count, usual, total, highest = len(power), _median(power), 0.0, 0.0
    for n in range(count):
        total += power[n]
        highest = max(highest, 2 * power[n] / (max(power[n - 3], power[(n + 3) % count]) + usual))
    return total / count, highest


@inlined
def _three(values: Array, first: int) -> Vector:
    return values[first], values[first + 1], values[first + 2]


@brief_kernel
def fit(
    samples: Array,
    kept: Array,
    combination: Array,
    frame: Rigid,
    start: Rigid,
    start_hz: float,
    start_decay_per_s: float,
    cached: tuple[Any, Any],
) -> CompiledGlsFit | None:
    """Fit a navigator as `GlsEstimator.fit` describes. `cached` holds the `unnamed` weights and anchor."""
    weights, anchor = Weights(*cached[0]), Anchor(*cached[1])
    linearised, anchored = OperatingPoint(*weights.point), OperatingPoint(*anchor.point)
    data = np.empty(anchor.signal.shape, np.float32)
    if not gather(samples, kept, combination, anchor.factors, data):
        return None

    # The start's displacement among the coils since the anchor, along the frame's axes.
    centre_mm = weights.centre_mm
    start_mm, anchor_mm = rigid.applied(start, centre_mm), rigid.applied(anchored.pose, centre_mm)
    rotation = rigid.rotated_back(frame, rigid.rotation_step(anchor.frame, frame))
    shift_mm = rigid.rotated_back(frame, rigid.minus(start_mm, anchor_mm))
    offsets, per_rotation, per_shift = (
        anchor.offsets.copy(),
        weights.per_displacement[:3],
        weights.per_displacement[3:],
    )
    for axis in range(3):
        for q in range(len(offsets)):
            offsets[q] += rotation[axis] * per_rotation[axis, q] + shift_mm[axis] * per_shift[axis, q]

    in_frame_mm = rigid.rotated_back(frame, rigid.minus(start_mm, frame[3]))
    x, y, z = rigid.minus(in_frame_mm, rigid.applied(linearised.placement, centre_mm))
    scalars = np.array((x, y, z, start_hz, start_decay_per_s))
    size = anchor.signal.shape[2]
    products, factor = np.empty((len(offsets), 2, size), np.float32), np.empty((2, size), np.float32)
    step = np.zeros(len(offsets) - 1)
    correlate(Quantised(*weights.estimators), data, products)
    if not iterate(products, weights.rates, scalars, offsets, per_shift, step, factor):
        return None

    turn, slope_step, shift_step_mm = _three(step, _ROTATION), _three(step, _SLOPE), _three(step, _SHIFT)
    sizes = np.array((*turn, *slope_step, *rotation, *rigid.plus(shift_mm, shift_step_mm)))  # of `effects`
    power = np.empty(size, np.float32)
    residual_power(data, factor, anchor.signal, Quantised(*weights.effects), sizes, power)
    mean_power, spike = summary(power[: len(kept)])

    # The head turns from the anchor's placement, and its centre goes where the shift has put it.
    turned = rigid.composed(rigid.from_rotation_vector(turn), anchored.placement)
    translation_mm = rigid.minus(rigid.plus(in_frame_mm, shift_step_mm), rigid.rotated(turned, centre_mm))
    placement = turned[0], turned[1], turned[2], translation_mm
    slope = rigid.plus(anchored.slope_hz_per_mm, rigid.rotated(frame, slope_step))
    point = OperatingPoint(rigid.composed(frame, placement), placement, slope)
    offset_hz = start_hz + step[_FREQUENCY]
    return CompiledGlsFit(
        pose=point.pose,
        slope_hz_per_mm=slope,
        offset_hz=offset_hz,
        decay_per_s=start_decay_per_s + step[_DECAY],
        brain_offset_hz=offset_hz + step[_BRAIN_FREQUENCY],
        brain_slope_hz_per_mm=rigid.plus(slope, rigid.rotated(frame, _three(step, _BRAIN_SLOPE))),
        mean_residual_power=mean_power,
        spike=spike,
        away_mm=largest_change_mm(point, linearised, centre_mm),
        from_anchor_mm=largest_change_mm(point, anchored, centre_mm),
    )
