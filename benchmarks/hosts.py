"""Sequences as a lab writes them with PyPulseq, for `knav sequence --into`."""

import warnings
from pathlib import Path

import numpy as np
import pypulseq as pp

SYSTEM = pp.Opts(
    max_grad=30,
    grad_unit="mT/m",
    max_slew=130,
    slew_unit="T/m/s",
    rf_dead_time=100e-6,
    rf_ringdown_time=30e-6,
    adc_dead_time=10e-6,
)
FOV_M = (0.24, 0.24, 0.16)


def save(blocks: list[list], path: Path, *, old: bool = False, **definitions) -> Path:
    """As format 1.5.0, or 1.4.1 if `old`."""
    sequence = pp.Sequence(SYSTEM)
    for name, value in ({"FOV": list(FOV_M)} | definitions).items():
        sequence.set_definition(name, value)
    for block in blocks:
        sequence.add_block(*block)
    with warnings.catch_warnings(action="ignore"):
        sequence.write(str(path), v141_compat=old)
    return path


def filled(blocks: list[list], duration_s: float) -> list[list]:
    """With a delay that makes them last so long, if they are shorter."""
    rest_s = round(duration_s - sum(pp.calc_duration(*block) for block in blocks), 5)
    return [*blocks, [pp.make_delay(rest_s)]] if rest_s > 0 else blocks


def _lobe(axis: str, area_per_m: float, duration_s: float = 8e-4):
    return pp.make_trapezoid(axis, area=area_per_m or 1e-9, duration=duration_s, system=SYSTEM)


def _line(number: int, steps: tuple[int, int], samples: int, degrees: float, *, balanced: bool) -> list[list]:
    """One line of a 3-D gradient echo with a hard pulse: RF and gradient spoiled, or else balanced."""
    phase = np.pi * (number % 2) if balanced else np.radians(117 * (number * (number + 1) // 2) % 360)
    common = {"phase_offset": phase, "system": SYSTEM}
    pulse = pp.make_block_pulse(np.radians(degrees), delay=1e-4, duration=2.1e-4, use="excitation", **common)
    read = pp.make_trapezoid("x", flat_area=samples / FOV_M[0], flat_time=samples * 4e-5, system=SYSTEM)
    adc = pp.make_adc(samples, dwell=4e-5, delay=read.rise_time, **common)
    areas = np.array(steps) / FOV_M[1:]
    after = _lobe("x", -read.area / 2 if balanced else 600)
    return [
        [pulse],
        [_lobe("x", -read.area / 2), _lobe("y", areas[0]), _lobe("z", areas[1])],
        [read, adc],
        [after, _lobe("y", -areas[0]), _lobe("z", -areas[1])],
    ]


def gradient_echo(
    matrix: tuple[int, int, int] = (48, 48, 32), tr_s: float = 0.015, degrees: float = 15, *, balanced=False
) -> list[list]:
    """3-D, with the partitions in the outer loop."""
    steps = [(y - matrix[1] // 2, z - matrix[2] // 2) for z in range(matrix[2]) for y in range(matrix[1])]
    lines = (_line(n, each, matrix[0], degrees, balanced=balanced) for n, each in enumerate(steps))
    return [block for line in lines for block in filled(line, tr_s)]


def mprage(matrix: tuple[int, int, int] = (48, 96, 8), tr_s: float = 2.3, ti_s: float = 0.9) -> list[list]:
    """An adiabatic inversion, then a train of 9° pulses 7 ms apart, whose middle is at the inversion time."""
    inversion = pp.make_adiabatic_pulse("hypsec", duration=10.24e-3, dwell=1e-5, delay=1e-4, system=SYSTEM)
    blocks = []
    for z in range(matrix[2]):
        shot = filled([[inversion], [_lobe("z", 2000, 3e-3)]], ti_s - 0.007 * matrix[1] / 2)
        for y in range(matrix[1]):
            steps = y - matrix[1] // 2, z - matrix[2] // 2
            shot += filled(_line(y, steps, matrix[0], 9, balanced=False), 0.007)
        blocks += filled(shot, tr_s)
    return blocks


def epi(volumes: int = 5, slices: int = 20, matrix: int = 48, slice_s: float = 0.06) -> list[list]:
    """Interleaved 4 mm slices with 1 mm gaps, at 70°, each after a fat saturation for 3 T."""
    fat = pp.make_gauss_pulse(
        np.radians(110),
        duration=8e-3,
        bandwidth=440,
        freq_offset=-440,
        delay=1e-4,
        use="saturation",
        system=SYSTEM,
    )
    read = pp.make_trapezoid("x", flat_area=matrix / FOV_M[0], flat_time=matrix * 1e-5, system=SYSTEM)
    adc = pp.make_adc(matrix, dwell=1e-5, delay=read.rise_time, system=SYSTEM)
    blip, blocks = pp.make_trapezoid("y", area=1 / FOV_M[1], system=SYSTEM), []
    for volume in range(volumes):
        for number in [*range(0, slices, 2), *range(1, slices, 2)]:
            pulse, select, back = pp.make_sinc_pulse(
                np.radians(70),
                duration=2e-3,
                slice_thickness=0.004,
                apodization=0.5,
                delay=1e-4,
                return_gz=True,
                use="excitation",
                system=SYSTEM,
            )
            pulse.freq_offset = select.amplitude * 0.005 * (number - (slices - 1) / 2)
            pulse.phase_offset = -2 * np.pi * pulse.freq_offset * pulse.center
            labels = [pp.make_label("SLC", "SET", number), pp.make_label("REP", "SET", volume)]
            shot = [[fat], [_lobe("z", 1000, 1.5e-3)], [pulse, select, *labels]]
            shot += [[_lobe("x", -read.area / 2), _lobe("y", -matrix / 2 / FOV_M[1]), _lobe("z", back.area)]]
            for line in range(matrix):
                shot += [[pp.scale_grad(read, (-1) ** line), adc], [blip]]
            blocks += filled([*shot, [_lobe("z", 1000, 1.5e-3)]], slice_s)
    return blocks
