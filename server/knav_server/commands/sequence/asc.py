"""A Siemens gradient system's `.asc` file: its models of stimulation and its acoustic resonances.

PyPulseq's `readasc` stops at values such as `0x1`, and does not follow the `$INCLUDE` of newer systems.
"""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from knav.errors import InputError
from knav.text import decode_text
from knav_sim.pulseq.acoustics import ResonanceBand

log = logging.getLogger("knav")
_LINE = re.compile(r"\s*([\w.\[\]]+)\s*=\s*([^\s#/]*)")
_INCLUDE = re.compile(r'\s*\$INCLUDE\s+(?:"([^"]+)"|([^\s#]+))', re.IGNORECASE)
_COIL = "asGPAParameters[0].sGCParameters."
_NERVES, _HEART = "GradPatSup.Phys.PNS.", "GradPatSup.Phys.CarNS."
_RESONANCE = re.compile(rf"(aflGC|{re.escape(_COIL)}afl)AcousticResonanceFrequency\[\d+\]")
_MOST_BYTES, _MOST_FILES = 1 << 24, 32


@dataclass(frozen=True, eq=False)
class GradientHardware:
    """A scanner's gradient coil: its models of stimulation, and its acoustic resonances."""

    name: str
    models: dict[str, SimpleNamespace]
    """The SAFE parameters as PyPulseq has them, by what is stimulated: `Nerve`, and perhaps `Cardiac`."""
    resonances: tuple[ResonanceBand, ...]


def read_asc(path: Path) -> GradientHardware:
    """Read a gradient system's file, with those that belong to it. Raises InputError."""
    values = _values(path)

    def number(key: str, *, may_be_zero: bool = False) -> float:
        if key not in values:
            raise InputError(
                f"{path}: has no {key}; give the gradient system's file, MP_GPA_*.asc or MP_GradSys_*.asc, "
                "with its *_GSWD_SAFETY.asc beside it if it has one"
            )
        try:
            value = float(values[key])
        except ValueError:
            value = math.nan
        if not (0 < value < math.inf or (may_be_zero and value == 0)):
            raise InputError(f"{path}: {key} must be a positive number, not {values[key]!r:.40}")
        return value

    has_scales = any(key.startswith(f"{_COIL}flGScaleFactor") for key in values)

    def coil(prefix: str, axis: str) -> SimpleNamespace:
        weights = {f"a{n + 1}": number(f"{prefix}flGSWDA{axis}[{n}]", may_be_zero=True) for n in range(3)}
        if abs(sum(weights.values()) - 1) > 0.001:
            raise InputError(f"{path}: the three {prefix}flGSWDA{axis} must add up to 1")
        return SimpleNamespace(
            **weights,
            **{f"tau{n + 1}": number(f"{prefix}flGSWDTau{axis}[{n}]") for n in range(3)},
            stim_limit=number(f"{prefix}flGSWDStimulationLimit{axis}"),
            g_scale=number(f"{_COIL}flGScaleFactor{axis}") if has_scales else 1 / math.pi,
        )

    prefixes = {"Nerve": _NERVES if any(key.startswith(_NERVES) for key in values) else ""}
    if any(key.startswith(f"{_HEART}flGSWD") for key in values):
        prefixes["Cardiac"] = _HEART
    models = {
        name: SimpleNamespace(**{axis.lower(): coil(prefix, axis) for axis in "XYZ"})
        for name, prefix in prefixes.items()
    }
    bands = []
    for key in filter(_RESONANCE.fullmatch, values):
        if centre_hz := number(key, may_be_zero=True):
            width_hz = number(key.replace("Frequency", "Bandwidth"))
            bands.append(ResonanceBand(centre_hz - width_hz / 2, centre_hz + width_hz / 2))
    if not has_scales:
        log.info("notice: %s has no gradient scale factors, so they are taken as 1/π, as in PyPulseq", path)
    if not bands:
        log.info("notice: %s lists no acoustic resonances; give any with --forbidden-hz", path)
    return GradientHardware(path.name, models, tuple(bands))


def _values(path: Path) -> dict[str, str]:
    """Return the keys and values of a file, of those that it includes, and of the safety file of its name."""
    safety = path.with_name(f"{path.stem}_GSWD_SAFETY{path.suffix}") if path.name else path
    files, values = [path, *[safety] * safety.is_file()], dict[str, str]()
    for file in files:
        try:
            with file.open("rb") as opened:
                data = opened.read(_MOST_BYTES + 1)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"{file}: {cause}" + f" ({path.name} includes it)" * (file != path)) from None
        if len(data) > _MOST_BYTES or len(files) > _MOST_FILES:
            raise InputError(f"{path}: is too large to be a gradient system's .asc file")
        for line in decode_text(data).splitlines():
            if found := _LINE.match(line):
                values[found[1]] = found[2]
            elif (found := _INCLUDE.match(line)) and (
                other := file.parent / (found[1] or found[2])
            ) not in files:
                files.append(other)
    return values
