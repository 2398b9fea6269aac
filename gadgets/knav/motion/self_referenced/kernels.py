"""The compiled passes of a linearised fit. Complex arrays come as float32 views."""

from typing import Any, NamedTuple

import numpy as np

from knav.arrays import Array, brief_kernel, inlined, kernel
from knav.motion import rigid
from knav.motion.rigid import Rigid, Vector
from knav.simd import WIDTH, exponential, load, splat, store

MAX_EXPONENT = 8
"""Up to this size the series in `demodulate` holds."""
_MAX_STEPS = 8
_STRETCHES = 16  # of the readout, each with its own misfit
Scalars = tuple[float, ...]
"""See `RegistrationState.scalars`."""


class LinearSystem(NamedTuple):
    """What `fit` needs of a linearisation. The parameters are those of `linear.py`."""

    placement: Rigid
    scalars: Scalars
    """These two are the state that it is about."""
    jacobian: Array
    """The model's signal and then its nine derivatives, (10, channels, 2 × samples)."""
    rates: Array
    order: Array
    """These two are the `ShellSampling`'s."""
    max_rates: Array
    """The largest size in each row of `rates`, (6,)."""
    inverse: Array
    """The pseudo-inverse of the normal matrix, (9, 9)."""
    per_phase_step: Array
    """How the solution changes with a phase step that is imposed, (9,)."""
    min_phase_step_rad: float
    """A phase step between the parts that is smaller than this counts as none."""
    energy: float
    """The energy of the model's signal."""
    to_motion: Array
    """Gives the motion during a navigator from the step, the ordered gradient and a 1: (6, 19)."""


class CompiledLinearFit(NamedTuple):
    """The result of `fit`. Most fields are those of `RegistrationState` and `LinearFit`."""

    placement: Rigid
    decay_per_s: float
    offset_hz: float
    phase_step_rad: float
    turned_rad: float
    residual_energy: float
    peak_ratio: float
    stretch_misfit: float
    intra_shot_turn_rad: Vector
    intra_shot_shift_mm: Vector


class _Iterate(NamedTuple):
    """The arrays in which `_gauss_newton` works, and leaves its result."""

    change: Array
    """The six scalars less those of the linearisation, beginning with the start's."""
    step: Array
    """The last step of the nine parameters, whose first three are the rotation vector."""
    ordered_gradient: Array
    """The gradient with each sample weighted by `order`, which shows motion during the navigator, (9,)."""
    factor: Array
    """What takes the scalars out of each sample, float32 (real and imaginary part, samples)."""
    gain: Array
    """What takes the navigator's gain out, float32 (real and imaginary part,)."""


class ResidualScales(NamedTuple):
    """What `fit` measures a residual against."""

    weights: Array
    """The reciprocal of each sample's coverage, and the coverage, (2, samples)."""
    stretch_starts: Array
    stretch_energies: Array
    """The first sample of each stretch of the readout, and the model's energy in it."""
    model_error: Array
    """The residual power that each sample may have without noise."""
    effective_samples: float
    """The sum of the coverage."""


@brief_kernel
def combine(combination: Array, data: Array, scale: float, limits: Array, start: int, out: Array) -> bool:
    """Put the complex `combination @ data` into the float32 view `out`, from sample `start` on.

    Return whether any `Σ_c |scale · data[c, n]|²` is above `limits[n]`. A row holds `WIDTH` floats or more.
    """
    floats, last, factor = data.view(np.float32), len(combination) - 1, splat(scale)
    size, rows, is_high = floats.shape[1], np.empty((2, 2, WIDTH), np.float32), False
    for at in range(0, size, WIDTH):
        at, power = min(at, size - WIDTH), splat(0)
        for c in range(len(data)):
            x = factor * load(floats, c * size + at)
            power = power + x * x
        store(rows, 0, power)
        for n in range(WIDTH // 2):
            is_high |= rows[0, 0, 2 * n] + rows[0, 0, 2 * n + 1] > limits[np.uint64(at // 2 + n)]
        for first in range(0, len(combination), 2):
            second = min(first + 1, last)
            a = b = u = v = splat(0)
            for c in range(len(data)):
                x, p, q = load(floats, c * size + at), combination[first, c], combination[second, c]
                a, b, u, v = (
                    a + splat(p.real) * x,
                    b + splat(p.imag) * x,
                    u + splat(q.real) * x,
                    v + splat(q.imag) * x,
                )
            for index, part in enumerate((a, b, u, v)):
                store(rows, index * WIDTH, part)
            for index, k in enumerate((first, second)):
                for n in range(0, WIDTH, 2):
                    to = np.uint64(2 * start + at + n)
                    out[k, to] = rows[index, 0, n] - rows[index, 1, n + 1]
                    out[k, to + np.uint64(1)] = rows[index, 0, n + 1] + rows[index, 1, n]
    return is_high


@kernel
def correlate(jacobian: Array, data: Array, out: Array) -> None:
    """Set `out[j, :, n] = Σ_k conj(jacobian[j, k, n]) data[k, n]`, as a real row and an imaginary one."""
    for j in range(len(jacobian)):
        real, imaginary = out[j, 0], out[j, 1]
        for n in range(len(real)):
            real[n], imaginary[n] = 0.0, 0.0
        for k in range(len(data)):
            a, b = jacobian[j, k], data[k]
            for n in range(len(real)):
                real[n] += a[2 * n] * b[2 * n] + a[2 * n + 1] * b[2 * n + 1]
                imaginary[n] += a[2 * n] * b[2 * n + 1] - a[2 * n + 1] * b[2 * n]


@kernel
def demodulate(
    rates: Array, change: Array, products: Array, order: Array, factor: Array, sums: Array
) -> None:
    """Sum each row of `correlate` times `factor = exp(-Σ_i change[i] rates[i])`, plain and times `order`.

    The first rate is real and the other five imaginary. The exponent must stay below `MAX_EXPONENT`.
    """
    real, imaginary = factor[0], factor[1]
    f = np.float32
    c0, c1, c2, c3, c4, c5 = (
        f(change[0]),
        f(change[1]),
        f(change[2]),
        f(change[3]),
        f(change[4]),
        f(change[5]),
    )
    for n in range(len(real)):
        # A series for a 16th of the exponent, squared four times.
        x = -c0 * rates[0, n] / f(16)
        y = -(
            c1 * rates[1, n] + c2 * rates[2, n] + c3 * rates[3, n] + c4 * rates[4, n] + c5 * rates[5, n]
        ) / f(16)
        u, v = exponential(x, y)
        for _ in range(4):
            u, v = u * u - v * v, f(2) * u * v
        real[n], imaginary[n] = u, v
    for j in range(len(products)):
        a, b = products[j, 0], products[j, 1]
        s0 = s1 = s2 = s3 = f(0)
        for n in range(len(real)):
            p, q = a[n] * real[n] - b[n] * imaginary[n], a[n] * imaginary[n] + b[n] * real[n]
            s0, s1, s2, s3 = s0 + p, s1 + q, s2 + p * order[n], s3 + q * order[n]
        sums[0, j], sums[1, j] = complex(s0, s1), complex(s2, s3)


@kernel
def residual(
    jacobian: Array, data: Array, factor: Array, weight: Array, gain: Array, turn: Array, out: Array
) -> None:
    """Set `out[n] = weight[1] Σ_k |data·factor·gain - weight[0] (J[0] + Σ_j turn[j] J[1 + j])|²`."""
    t0, t1, t2, g, h = np.float32(turn[0]), np.float32(turn[1]), np.float32(turn[2]), gain[0], gain[1]
    for n in range(len(out)):
        out[n] = 0.0
    for k in range(len(data)):
        f, a, b, c, y = jacobian[0, k], jacobian[1, k], jacobian[2, k], jacobian[3, k], data[k]
        for n in range(len(out)):
            u, v = factor[0, n] * g - factor[1, n] * h, factor[0, n] * h + factor[1, n] * g
            re, im = 2 * n, 2 * n + 1
            p = y[re] * u - y[im] * v - (f[re] + t0 * a[re] + t1 * b[re] + t2 * c[re]) * weight[0, n]
            q = y[re] * v + y[im] * u - (f[im] + t0 * a[im] + t1 * b[im] + t2 * c[im]) * weight[0, n]
            out[n] += (p * p + q * q) * weight[1, n]


@inlined
def _exponent(scalars: Array, max_rates: Array) -> float:
    total = 0.0
    for i in range(len(scalars)):
        total += abs(scalars[i]) * max_rates[i]
    return total


@inlined
def _gauss_newton(system: LinearSystem, data: Array, iterate: _Iterate) -> bool:
    """Iterate the six scalars to convergence. Return False if they leave the range of the series."""
    jacobian, order, max_rates = system.jacobian, system.order, system.max_rates
    change, step = iterate.change, iterate.step
    products = np.empty((len(jacobian), 2, len(order)), np.float32)
    sums = np.empty((2, len(jacobian)), np.complex128)
    correlate(jacobian, data, products)
    for _ in range(_MAX_STEPS):
        if not _exponent(change, max_rates) < MAX_EXPONENT:
            return False
        demodulate(system.rates, change, products, order, iterate.factor, sums)
        if not 1e-12 < abs(sums[0, 0]) < 1e12:
            return False
        gain = system.energy / sums[0, 0]
        iterate.gain[0], iterate.gain[1] = gain.real, gain.imag
        for i in range(len(step)):
            step[i], iterate.ordered_gradient[i] = 0.0, (sums[1, 1 + i] * gain).real
            for j in range(len(step)):
                step[i] += system.inverse[i, j] * (sums[0, 1 + j] * gain).real
        # A free phase step doubles the noise of the shift across the parts, so a small one is dropped.
        phase_step = system.scalars[-1] + change[-1] + step[-1]
        dropped = phase_step / (1 + (phase_step / system.min_phase_step_rad) ** 4)
        for i in range(len(step)):
            step[i] -= system.per_phase_step[i] * dropped
        size_rad = _exponent(step[3:], max_rates)
        for i in range(len(change)):
            change[i] += step[3 + i] / max(1.0, size_rad)
        if size_rad < 0.01:
            break
    return True


@brief_kernel
def residual_scales(signal: Array, coverage: Array) -> tuple[float, ResidualScales]:
    """Return the energy of the model's signal, (channels, 2 × samples), and the scales that it sets."""
    count = len(coverage)
    power, weights = np.zeros(count, np.float32), np.empty((2, count), np.float32)
    for row in signal:
        for n in range(count):
            power[n] += row[2 * n] ** 2 + row[2 * n + 1] ** 2
    energy, effective_samples = 1e-30, 0.0
    for n in range(count):
        weights[0, n], weights[1, n] = 1 / coverage[n], coverage[n]
        energy, effective_samples = energy + power[n], effective_samples + coverage[n]
    starts, energies = np.empty(_STRETCHES, np.int64), np.empty(_STRETCHES, np.float32)
    for index in range(_STRETCHES):
        starts[index], energies[index] = index * count // _STRETCHES, 0.25 * energy / _STRETCHES
        for n in range(starts[index], (index + 1) * count // _STRETCHES):
            energies[index] += power[n]
    model_error = np.empty(count, np.float32)
    for n in range(count):
        model_error[n] = 0.003 * power[n] + 1e-3 * energy / count
    return energy, ResidualScales(weights, starts, energies, model_error, effective_samples)


@brief_kernel
def total_peak_ratio(residual: Array, data: Array, effective_samples: float) -> float:
    """Return `LinearModel.total_peak_ratio`. Both arrays are (samples, 2 × channels)."""
    count, mean, peak = len(data), 0.0, 0.0
    left, expected = np.empty(count, np.float32), np.empty(count, np.float32)
    for n in range(count):
        unexplained = power = np.float32(0)
        for column in range(data.shape[1]):
            unexplained, power = unexplained + residual[n, column] ** 2, power + data[n, column] ** 2
        left[n], expected[n] = unexplained, unexplained + 0.01 * power
        mean += float(unexplained + 1e-3 * power) / effective_samples
    # What the coils leave unexplained changes smoothly along the readout, and a spike does not.
    for n in range(count):
        peak = max(peak, left[n] / (max(expected[(n - 4) % count], expected[(n + 4) % count]) + mean))
    return peak


@inlined
def _residual_figures(
    jacobian: Array, data: Array, iterate: _Iterate, scales: ResidualScales
) -> tuple[float, float, float]:
    """Return the residual's energy, `LinearFit.peak_ratio` and `LinearFit.stretch_misfit`."""
    power, starts = np.empty(len(scales.model_error), np.float32), scales.stretch_starts
    residual(jacobian, data, iterate.factor, scales.weights, iterate.gain, iterate.step, power)
    total = worst = peak = 0.0
    for index in range(len(starts)):
        part = 0.0
        for n in range(starts[index], starts[index + 1] if index + 1 < len(starts) else len(power)):
            part += power[n]
        total, worst = total + part, max(worst, part / (part + scales.stretch_energies[index]))
    for n in range(len(power)):
        peak = max(peak, power[n] / (total / scales.effective_samples + scales.model_error[n]))
    return total, peak, worst


@brief_kernel
def fit(data: Array, start: Scalars, cached: tuple[Any, Any]) -> CompiledLinearFit | None:
    """Fit as `LinearModel.fit` describes. `cached` holds the `unnamed` system and residual scales."""
    system, scales = LinearSystem(*cached[0]), ResidualScales(*cached[1])
    count = len(system.inverse)
    factor, gain = np.empty((2, len(system.order)), np.float32), np.empty(2, np.float32)
    iterate = _Iterate(np.empty(len(start)), np.empty(count), np.empty(count), factor, gain)
    change, step = iterate.change, iterate.step
    for i in range(len(start)):
        change[i] = start[i] - system.scalars[i]
    if not _gauss_newton(system, data, iterate):
        return None
    energy, peak_ratio, stretch_misfit = _residual_figures(system.jacobian, data, iterate, scales)
    if not energy < 1e3 * system.energy:
        return None

    motion = np.empty(len(system.to_motion))
    for i in range(len(motion)):
        row = system.to_motion[i]
        motion[i] = row[-1]
        for j in range(count):
            motion[i] += row[j] * step[j] + row[count + j] * iterate.ordered_gradient[j]
    for i in range(len(start)):
        change[i] += system.scalars[i]
    decay_per_s, x, y, z, offset_hz, phase_step_rad = change
    turn = step[0], step[1], step[2]
    turned = rigid.composed(system.placement, rigid.from_rotation_vector(turn))
    return CompiledLinearFit(
        placement=(turned[0], turned[1], turned[2], (x, y, z)),
        decay_per_s=decay_per_s,
        offset_hz=offset_hz,
        phase_step_rad=phase_step_rad,
        turned_rad=rigid.length(turn),
        residual_energy=energy,
        peak_ratio=peak_ratio,
        stretch_misfit=stretch_misfit,
        intra_shot_turn_rad=(motion[0], motion[1], motion[2]),
        intra_shot_shift_mm=(motion[3], motion[4], motion[5]),
    )


@brief_kernel
def moments(jacobian: Array, last: Array, order: Array, out: Array) -> None:
    """Set `out[p, k, i, j] = Σ_n orderᵖ[n] a_i[k, n] a_j[k, n]`, where a is `jacobian` and then `last`."""
    size = len(jacobian) + 1
    for k in range(len(last)):
        for i in range(size):
            a = jacobian[i, k] if i < size - 1 else last[k]
            for j in range(i, size):
                b = jacobian[j, k] if j < size - 1 else last[k]
                s0 = s1 = s2 = np.float32(0)
                for n in range(len(a)):
                    product = a[n] * b[n]
                    s0, s1, s2 = s0 + product, s1 + product * order[n], s2 + product * order[n] * order[n]
                out[0, k, i, j], out[1, k, i, j], out[2, k, i, j] = s0, s1, s2
                out[0, k, j, i], out[1, k, j, i], out[2, k, j, i] = s0, s1, s2
