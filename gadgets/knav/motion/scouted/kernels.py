"""The compiled passes of a navigator's fit.

Complex arrays are planar here: (..., real and imaginary part, samples), in single precision, with zeros up to
whole SIMD vectors. A fit takes as long as its weights take to come from memory, so those are 16-bit integers,
each quantity's with a scale. The kernels have plain loops only: numba takes seconds to compile each
kind of array expression.
"""

import numpy as np

from knav.arrays import Array, inlined, kernel
from knav.lanes import WIDTH, aligned, exponential, load, padded, scale_of, splat, store, times
from knav.motion.rigid import apart_mm, applied, composed, from_vector, to_vector, turned, turned_back

_CYCLES = (0.05, 0.05, 0.05, 1e-3, 1e-3)  # about what a unit of each scalar does to a sample
_CONVERGED_CYCLES, _MAX_STEPS = 1e-4, 8
# Where the quantities begin: see `knav.motion.scouted.linearisation`. Shift, frequency and decay are scalars.
_FIRST_SCALAR, _FREQUENCY, _DECAY, _SLOPE, _BRAIN = 3, 6, 7, 8, 11
POSE, SLOPE, BRAIN_HZ, FIGURES = slice(0, 12), slice(12, 15), slice(15, 19), slice(19, 25)
"""Of a fit's result. The figures: frequency, decay, mean residual power, highest spike, and two distances."""


def planar(values: Array) -> Array:
    """From (..., samples, channels) to (..., channels, 2, samples)."""
    values = np.swapaxes(values, -1, -2)
    count = values.shape[-1]
    out = aligned(*values.shape[:-1], 2, padded(count))
    out[..., 0, :count], out[..., 1, :count], out[..., count:] = values.real, values.imag, 0
    return out


def packed(values: Array) -> tuple[Array, Array]:
    """(rows, samples, channels) as 16-bit integers, and each row's scale.

    They are in the order in which a fit reads them: (vectors of samples, rows, channels, 2, `WIDTH`).
    """
    rows, count, channels = values.shape
    out = aligned(padded(count) // WIDTH, rows, channels, 2, WIDTH, dtype=np.int16)
    pack(np.ascontiguousarray(values, np.complex64).view(np.float32), out, scales := np.empty(rows, "f"))
    return out, scales


@kernel
def pack(floats: Array, out: Array, scales: Array) -> None:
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


@kernel
def gather(data: Array, kept: Array, combination: Array, factors: Array, out: Array) -> bool:
    """The kept samples of complex (coils, samples) in channels, times planar factors. False if 0 or NaN."""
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
def correlate(weights: Array, scales: Array, data: Array, out: Array) -> None:
    """`out[q, n] = scales[q] Σ_c weights[q, c, n] data[c, n]`."""
    channels, _, size = data.shape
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
    """`exp(2πi Σ scalars rates)` for the first four, times `exp(scalars[4] rates[4])`."""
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
    """Find each quantity's `step`, and the `factor` that takes gain and scalars out. False if they are far.

    `products`: of `correlate`, with the gain's last. `offsets`: their sums for the model's own signal,
    which change by `per_shift`.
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
            change += abs(step[_FIRST_SCALAR + index]) * _CYCLES[index]
            before[index] += step[_FIRST_SCALAR + index]
            step[_FIRST_SCALAR + index] = before[index]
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
    data: Array, factor: Array, signal: Array, effects: Array, sizes: Array, out: Array
) -> None:
    """`out[n] = Σ_c |data[c, n] factor[n] - signal[c, n] - Σ_e sizes[e] effects[e, c, n]|²`."""
    size, left, at = len(out), np.empty(2 * len(data) * WIDTH, np.float32), 0
    for n in range(0, size, WIDTH):
        u, v, power = load(factor, n), load(factor, size + n), splat(0)
        for c in range(len(data)):
            here = 2 * c * size + n
            real, imaginary = times(load(data, here), load(data, here + size), u, v)
            store(left, 2 * c * WIDTH, real - load(signal, here))
            store(left, (2 * c + 1) * WIDTH, imaginary - load(signal, here + size))
        for e in range(len(sizes)):
            weight = splat(sizes[e])
            for to in range(0, len(left), WIDTH):
                store(left, to, load(left, to) - weight * load(effects, at))
                at += WIDTH
        for to in range(0, len(left), WIDTH):
            power = power + load(left, to) * load(left, to)
        store(out, n, power)


@inlined
def _median(values: Array) -> float:
    """To 1%, by bisection of its logarithm."""
    low, high = 1e-12, 1e6
    for _ in range(12):
        middle, below = np.float32((low * high) ** 0.5), 0
        for n in range(len(values)):
            below += values[n] < middle
        low, high = (float(middle), high) if 2 * below < len(values) else (low, float(middle))
    return high


@kernel
def summary(power: Array) -> tuple[float, float]:
    """The mean; and the most that a sample has over the mean of the median and its higher neighbour.

    Its neighbours are three samples away.
    """
    count, usual, total, highest = len(power), _median(power), 0.0, 0.0
    for n in range(count):
        total += power[n]
        highest = max(highest, 2 * power[n] / (max(power[n - 3], power[(n + 3) % count]) + usual))
    return total / count, highest


@kernel
def fit(
    data: Array,
    frame: Array,
    start: Array,
    start_hz: float,
    start_decay: float,
    power: Array,
    out: Array,
    samples: int,
    centre_mm: Array,
    places: Array,
    from_anchor: Array,
    anchored_slope: Array,
    weights: Array,
    weight_scales: Array,
    rates: Array,
    offsets: Array,
    per_displacement: Array,
    signal: Array,
    effects: Array,
    effect_scales: Array,
) -> bool:
    """`GlsEstimator.fit`. `places`: the pose and the placement of the linearisation, then of the anchor."""
    now_mm, origin_mm, anchored_mm = (
        applied(start, centre_mm),
        applied(places[1], centre_mm),
        applied(places[2], centre_mm),
    )
    in_frame_mm, moved_mm, scalars, sizes = np.zeros(3), np.zeros(3), np.zeros(5), np.zeros(12, np.float32)
    for i in range(3):
        in_frame_mm[i], moved_mm[i] = now_mm[i] - frame[i, 3], now_mm[i] - anchored_mm[i]
    # Among the coils, from the anchor: a rotation vector and a shift, along the frame's axes.
    rotation, shift_mm = (
        turned_back(frame, to_vector(composed(frame, from_anchor))),
        turned_back(frame, moved_mm),
    )
    in_frame_mm, expected = turned_back(frame, in_frame_mm), offsets.copy()
    for i in range(3):
        scalars[i] = in_frame_mm[i] - origin_mm[i]
        for q in range(len(expected)):
            expected[q] += rotation[i] * per_displacement[i, q] + shift_mm[i] * per_displacement[3 + i, q]
    scalars[3], scalars[4] = start_hz, start_decay

    products = np.empty((len(weight_scales), 2, len(power)), np.float32)
    step, factor = np.zeros(len(weight_scales) - 1), np.empty((2, len(power)), np.float32)
    correlate(weights, weight_scales, data, products)
    if not iterate(products, rates, scalars, expected, per_displacement[3:], step, factor):
        return False
    for i in range(3):
        for row, size in enumerate((step[i], step[_SLOPE + i], rotation[i], shift_mm[i] + step[3 + i])):
            sizes[3 * row + i] = size * effect_scales[3 * row + i]
    residual_power(data, factor, signal, effects, sizes, power)

    placement = composed(from_vector(step), places[3])
    arm_mm, slope, brain_slope = (
        turned(placement, centre_mm),
        turned(frame, step[_SLOPE:]),
        turned(frame, step[-3:]),
    )
    for i in range(3):
        placement[i, 3] = in_frame_mm[i] + step[3 + i] - arm_mm[i]
    pose = composed(frame, placement)
    for i in range(3):
        out[12 + i] = anchored_slope[i] + slope[i]
        out[16 + i] = out[12 + i] + brain_slope[i]
        for j in range(4):
            out[4 * i + j] = pose[i, j]
    out[15] = start_hz + step[_FREQUENCY] + step[_BRAIN]
    out[19], out[20] = start_hz + step[_FREQUENCY], start_decay + step[_DECAY]
    out[21], out[22] = summary(power[:samples])
    for i in range(2):
        out[23 + i] = max(
            apart_mm(pose, places[2 * i], centre_mm), apart_mm(placement, places[2 * i + 1], centre_mm)
        )
    return True
