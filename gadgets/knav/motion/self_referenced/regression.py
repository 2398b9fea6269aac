"""A navigator's regression on the moved reference, and the Jacobian of that model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from knav.arrays import Array, brief_kernel, phasor
from knav.motion.navigator import Navigator, ShellSampling
from knav.motion.self_referenced.mixing import Mixing, Span, canonical_misfit, fit_mixing, gram
from knav.motion.self_referenced.reference import Reference
from knav.motion.self_referenced.spline import SplineSamples
from knav.motion.self_referenced.state import DECAY, FREQUENCY, RegistrationState

PARAMETERS = 9
"""A rotation vector, and then the `RegistrationState.scalars`."""
_FIRST_SCALAR_ROW = 4  # of the Jacobian, whose first row is the model's signal
# Chosen on simulated heads.
_FEW_CHANNELS = 8  # up to this many, M alone cannot absorb the reference's own decay and frequency
_OFF_RESONANT_GAIN = 0.85  # a time-varying M is kept if it leaves less than this share of the misfit


@dataclass(frozen=True, eq=False)
class Regression:
    """A navigator against the reference in one state. Rows are samples, weighted by √coverage."""

    rotated: SplineSamples
    """The rotated reference s_ref(Rᵀk), with its gradient on the sphere."""
    coverage: Array
    modulation: Array
    """The two exponentials of the model, and the weight."""
    lag: Array
    """How much later in its readout a sample is than the reference's, over the largest; (samples, 1)."""
    data: Array
    data_gram: Array
    mixing: Mixing
    static_span: Span | None = None
    """If M varies with time, this is the span of one that does not."""
    common_hz: float = 0.0
    """The frequency that was then added to the state's."""


def regress(reference: Reference, navigator: Navigator, state: RegistrationState) -> Regression:
    """Move the reference to the state, and fit an M that is constant in time."""
    sampling = navigator.sampling
    rotated, coverage, lag_s = reference.predict(sampling, state.placement.rotation)
    modulation, lag = modulation_and_lag(np.array(state.scalars()), sampling.rates, coverage, lag_s)
    regressors, data = rotated.values * modulation[:, None], navigator.data * np.sqrt(coverage)[:, None]
    if regressors.shape[1] <= _FEW_CHANNELS and sampling.tells_frequency:
        # The reference's own decay and frequency are a pattern on the sphere that does not turn.
        regressors = np.hstack([regressors, regressors * lag])
    return Regression(rotated, coverage, modulation, lag, data, gram(data), fit_mixing(regressors, data))


@brief_kernel
def modulation_and_lag(scalars: Array, rates: Array, coverage: Array, lag_s: Array) -> tuple[Array, Array]:
    """Return those fields of a `Regression`."""
    modulation, lag = np.empty(len(coverage), np.complex64), np.empty((len(coverage), 1), np.float32)
    longest_s = 1e-9
    for n in range(len(coverage)):
        size, phase = math.sqrt(coverage[n]) * math.exp(scalars[DECAY] * rates[DECAY, n]), 0.0
        for index in range(DECAY + 1, len(scalars)):
            phase += scalars[index] * rates[index, n]
        modulation[n] = complex(size * math.cos(phase), size * math.sin(phase))
        longest_s = max(longest_s, abs(lag_s[n]))
    for n in range(len(coverage)):
        lag[n, 0] = lag_s[n] / longest_s
    return modulation, lag


def try_off_resonance(
    static: Regression, sampling: ShellSampling, is_known: bool, rigid_misfit: float
) -> Regression:
    """Fit an M that varies along the readout, and keep it if it is clearly better or `is_known` to be needed.

    Each coil sees other tissue, at another frequency.
    """
    channels, data = static.data.shape[1], static.data
    if channels <= _FEW_CHANNELS // 2 or not sampling.tells_frequency:
        return static
    if not is_known and rigid_misfit == np.inf:
        return static
    misfit = np.inf if is_known else canonical_misfit(static.mixing.residual_gram, static.data_gram)
    if not (is_known or misfit > rigid_misfit):
        return static
    time = (sampling.rates[DECAY] / np.abs(sampling.rates[DECAY]).max())[:, None]
    # Such an M would swallow the frequency that all coils share, so that is taken out first.
    common_hz = _common_frequency(data - static.mixing.residual, data, sampling.rates[FREQUENCY])
    precession = phasor(common_hz * sampling.rates[FREQUENCY])
    regressors = static.mixing.span.regressors * precession[:, None]
    varying = np.hstack([regressors[:, :channels] * term for term in (np.float32(1), time, static.lag)])
    mixing = fit_mixing(varying, data)
    if not canonical_misfit(mixing.residual_gram, static.data_gram) < _OFF_RESONANT_GAIN * misfit:
        return static
    return replace(
        static,
        modulation=static.modulation * precession,
        mixing=mixing,
        static_span=Span(regressors, regressors.conj().T, static.mixing.span.inverse_gram),
        common_hz=common_hz,
    )


def _common_frequency(fitted: Array, data: Array, rate: Array) -> float:
    """Return the slope (Hz) of the phase between a fit and its data; `rate` is the phase per Hz."""
    products, power = np.vecdot(fitted, data), np.vecdot(fitted, fitted).real
    rate, hz = rate - power @ rate / power.sum(), 0.0
    for _ in range(3):
        hz += float(rate @ (products * phasor(-hz * rate)).imag / (power @ rate**2))
    return hz


def jacobian_of(regression: Regression, channels: Array, sampling: ShellSampling) -> Array:
    """Return the model, then its derivatives less what M could absorb of them: (10, channels, samples)."""
    rotated, span = regression.rotated, regression.mixing.span
    mixing = channels @ regression.mixing.matrix.T
    rows = np.empty((1 + PARAMETERS, len(mixing), len(regression.data)), np.complex64)
    np.matmul(mixing, span.regressors.T, out=rows[0])
    slopes = mixing[:, : rotated.values.shape[1]] @ rotated.slopes.mT
    fill_derivatives(slopes, regression.modulation, rotated.axes.mT, sampling.rates, rows)
    if regression.static_span is None:
        span.project_out(rows[1:])
        return rows
    # A time-varying M would absorb decay and frequency whole.
    in_time = [_FIRST_SCALAR_ROW + DECAY, _FIRST_SCALAR_ROW + FREQUENCY]
    time_rows = rows[in_time]
    span.project_out(rows[1:])
    regression.static_span.project_out(time_rows)
    rows[in_time] = time_rows
    return rows


@brief_kernel
def fill_derivatives(slopes: Array, modulation: Array, axes: Array, rates: Array, rows: Array) -> None:
    """Fill the Jacobian after its first row. `slopes` is (2, channels, samples), `axes` (2, 3, samples)."""
    floats, turned = rows.view(np.float32), np.empty((2, len(modulation)), np.complex64)
    down, around = turned[0].view(np.float32), turned[1].view(np.float32)
    for channel in range(rows.shape[1]):
        for n in range(len(modulation)):
            turned[0, n] = slopes[0, channel, n] * modulation[n]
            turned[1, n] = slopes[1, channel, n] * modulation[n]
        for axis in range(3):
            out, first, second = floats[1 + axis, channel], axes[0, axis], axes[1, axis]
            for n in range(len(modulation)):
                out[2 * n] = down[2 * n] * first[n] + around[2 * n] * second[n]
                out[2 * n + 1] = down[2 * n + 1] * first[n] + around[2 * n + 1] * second[n]
        signal = floats[0, channel]
        for index in range(len(rates)):
            out, rate = floats[_FIRST_SCALAR_ROW + index, channel], rates[index]
            if index == DECAY:
                for n in range(len(rate)):
                    out[2 * n], out[2 * n + 1] = rate[n] * signal[2 * n], rate[n] * signal[2 * n + 1]
            else:  # a phase
                for n in range(len(rate)):
                    out[2 * n], out[2 * n + 1] = -rate[n] * signal[2 * n + 1], rate[n] * signal[2 * n]
