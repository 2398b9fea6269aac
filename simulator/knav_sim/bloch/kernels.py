"""The sums over isochromats. Phases are in cycles, and a higher field turns a spin by exp(-2πi f t)."""

import math

import numpy as np

from knav.arrays import Array, kernel

_SKETCH, _CHUNK = 40, 1024
_RANK_TOLERANCE, _PHASE_TOLERANCE = 5e-4, 1e-3
_HEAD_M, _FEWEST_SAMPLES = 0.08, 16
f32 = np.float32


@kernel
def _turn(cycles: np.float32) -> tuple[np.float32, np.float32]:
    """Return the cosine and sine to 1e-6, by a series that vectorises, which libm's functions do not."""
    x = (cycles - np.rint(cycles)) * f32(math.pi)
    q = x * x
    s = x * (
        f32(1)
        - q
        * (
            f32(1 / 6)
            - q * (f32(1 / 120) - q * (f32(1 / 5040) - q * (f32(1 / 362880) - q * f32(1 / 39916800))))
        )
    )
    c = f32(1) - q * (
        f32(0.5)
        - q
        * (
            f32(1 / 24)
            - q * (f32(1 / 720) - q * (f32(1 / 40320) - q * (f32(1 / 3628800) - q * f32(1 / 479001600))))
        )
    )
    return c * c - s * s, f32(2) * s * c


@kernel
def _spinors(spins: Array, steps: Array, out: Array) -> None:
    # spins: rows x, y, z (m), Hz, Re and Im of B1+. steps: moments (cycles/m), seconds, Re and Im of the
    # nutation (cycles). out: rows Re α, Im α, Re β, Im β.
    x, y, z, hz, p, q = spins[0], spins[1], spins[2], spins[3], spins[4], spins[5]
    ar, ai, br, bi = out[0], out[1], out[2], out[3]
    for j in range(len(steps)):
        kx, ky, kz, dt, re, im = steps[j, 0], steps[j, 1], steps[j, 2], steps[j, 3], steps[j, 4], steps[j, 5]
        for i in range(len(x)):
            u, v, w = (
                re * p[i] - im * q[i],
                re * q[i] + im * p[i],
                kx * x[i] + ky * y[i] + kz * z[i] + dt * hz[i],
            )
            size = np.sqrt(u * u + v * v + w * w + f32(1e-20))
            c, s = _turn(size * f32(0.5))
            s = s / size
            u, v, w = u * s, v * s, w * s
            a0, a1, b0, b1 = ar[i], ai[i], br[i], bi[i]
            ar[i], ai[i] = c * a0 - w * a1 + v * b0 - u * b1, c * a1 + w * a0 + v * b1 + u * b0
            br[i], bi[i] = c * b0 + w * b1 - v * a0 - u * a1, c * b1 - w * b0 - v * a1 + u * a0


def spinors(points_m: Array, field_hz: Array, transmit: Array, steps: Array) -> tuple[Array, Array]:
    """Return the Cayley-Klein parameters α and β of each spin after steps of constant field.

    `steps` is (n, 6): the gradient moment (cycles/m), the duration, and B1's area (cycles, Re and Im).
    """
    spins = np.vstack([points_m.T, field_hz, transmit.real, transmit.imag], dtype=f32)
    parts = []
    for start in range(0, len(field_hz), _CHUNK):
        chunk = np.ascontiguousarray(spins[:, start : start + _CHUNK])
        parts.append(out := np.zeros((4, chunk.shape[1]), f32))
        out[0] = 1
        _spinors(chunk, steps.astype(f32), out)
    whole = np.hstack(parts)
    return whole[0] + 1j * whole[1], whole[2] + 1j * whole[3]


@kernel
def _evolution(spins: Array, samples: Array, out: Array) -> None:
    # spins: a row each of x, y, z, Hz, 1/T2*. samples: rows kx, ky, kz, seconds. out: a complex64 view.
    kx, ky, kz, t = samples[0], samples[1], samples[2], samples[3]
    for i in range(len(spins)):
        x, y, z, hz, rate, row = spins[i, 0], spins[i, 1], spins[i, 2], spins[i, 3], spins[i, 4], out[i]
        for n in range(len(t)):
            c, s = _turn(kx[n] * x + ky[n] * y + kz[n] * z + t[n] * hz)
            d = rate * t[n] * f32(1 / 16)
            size = f32(1) / (f32(1) + d * (f32(1) + d * (f32(0.5) + d * (f32(1 / 6) + d * f32(1 / 24)))))
            size *= size
            size *= size
            size *= size
            row[2 * n], row[2 * n + 1] = size * size * c, -size * size * s


def evolution(spins: Array, k_per_m: Array, times_s: Array) -> Array:
    """Return `exp(-2πi (k·x + f t) - t/T2*)`, (spins, samples), for rows of x, y, z (m), f and 1/T2*."""
    out = np.empty((len(spins), len(times_s)), np.complex64)
    _evolution(
        np.ascontiguousarray(spins, f32), np.ascontiguousarray([*k_per_m.T, times_s], f32), out.view(f32)
    )
    return out


def signal(spins: Array, coils: Array, magnetisation: Array, k_per_m: Array, times_s: Array) -> Array:
    """Return the direct sum, (coils, samples). `coils` is (spins, coils), with each spin's amount in it."""
    total = np.zeros((coils.shape[1], len(times_s)), np.complex64)
    step = max(64, _CHUNK * 400 // len(times_s))
    for start in range(0, len(spins), step):
        part = slice(start, start + step)
        total += (coils[part] * magnetisation[part, None]).T @ evolution(spins[part], k_per_m, times_s)
    return total


def signals(spins: Array, coils: Array, magnetisations: Array, k_per_m: Array, times_s: Array) -> Array:
    """Return `signal` for readouts that differ by a phase encoding alone, (readouts, coils, n).

    Spins at one place along the readout's axis evolve in only a few ways, so the sum is taken over those.
    `magnetisations` is (readouts, spins), and `k_per_m` (readouts, samples, 3).
    """
    common = k_per_m.mean(axis=0)
    encodings = (k_per_m - common).mean(axis=1)
    rest_cycles = _HEAD_M * np.sqrt(3 * np.mean((k_per_m - common - encodings[:, None]) ** 2))
    if rest_cycles > _PHASE_TOLERANCE and len(times_s) >= 2 * _FEWEST_SAMPLES:
        # Eddy currents of the encoding die away along the readout, so its start is summed apart.
        cut = max(_FEWEST_SAMPLES, len(times_s) // 5)
        spans = (slice(cut), slice(cut, None))
        return np.concatenate(
            [signals(spins, coils, magnetisations, k_per_m[:, p], times_s[p]) for p in spans], axis=2
        )
    axis = np.linalg.svd(common - common.mean(axis=0), full_matrices=False)[2][0]
    order = np.lexsort((spins[:, :3] @ axis, np.rint(spins[:, 3] * np.ptp(times_s) / 1.5)))
    random = np.random.default_rng(0).standard_normal((_SKETCH, _CHUNK), f32)
    amounts, shapes = [], []
    parts = np.split(order, range(_CHUNK, len(order), _CHUNK))
    while parts:
        ways = evolution(spins[part := parts.pop()], common, times_s)
        sketch = (random[:, : len(part)] @ ways.view(f32)).view(np.complex64).astype(complex)
        energies, vectors = np.linalg.eigh(sketch @ sketch.conj().T)
        kept = energies > _RANK_TOLERANCE**2 * energies.sum()
        if kept.all() and len(part) > _SKETCH:  # they may evolve in more ways than the sketch can show
            parts += np.array_split(part, 2)
            continue
        shape = ((vectors[:, kept] / np.sqrt(energies[kept])).conj().T @ sketch).astype(np.complex64)
        weighted = ((ways @ shape.conj().T)[:, None, :] * coils[part, :, None]).reshape(len(part), -1)
        encoded = evolution(spins[part], encodings, np.zeros(len(encodings))).T * magnetisations[:, part]
        amounts.append((encoded @ weighted).reshape(-1, len(shape)))
        shapes.append(shape)
    return np.asarray((np.hstack(amounts) @ np.vstack(shapes)).reshape(len(k_per_m), coils.shape[1], -1))
