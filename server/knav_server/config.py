"""The TOML configuration, and the presets that ship with knav."""

import difflib
import json
import tomllib
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field, PositiveFloat, ValidationError
from pydantic_core import ErrorDetails

from knav.clean import CleanSettings
from knav.diffusion import DiffusionSettings
from knav.errors import InputError
from knav.field import FieldSettings
from knav.motion import MotionSettings, SteeringSettings
from knav.roi import RoiSettings
from knav.settings import FileName, Settings
from knav.text import decode_text
from knav.warm import warm_up_diffusion
from knav_server import inputs
from knav_server.diffusion.tables import load_table
from knav_server.field.model import head_field
from knav_server.files import Folder, cached
from knav_server.monitor.items import MonitorSettings
from knav_server.plugins import PluginSettings
from knav_server.references import load_reference
from knav_server.trajectory.sources import Axes, TrajectorySettings, load_source
from knav_server.units import Units
from knav_sim.response import load_spectrum

_INSTALLED = Path(__file__).parent / "presets"
PRESETS = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "config"


class InputSettings(Settings):
    trajectory_units: Units = "cycles_per_m"
    conjugate: bool = False
    tick_ms: PositiveFloat = 2.5
    navigator_dwell_us: PositiveFloat | None = None
    fov_mm: list[PositiveFloat] | None = Field(default=None, min_length=2, max_length=3)


class MotionTable(MotionSettings):
    reference_file: FileName | None = None


class FeedbackSettings(SteeringSettings):
    carrier: Literal["image", "waveform", "fire", "none"] = "image"
    pass_imaging: bool = False
    fire_name: str = Field(default="MyMocoFeedbackFIRE", pattern=r"^[ -~]+$")
    fire_axes: Axes = Field(default=["x", "y", "z"])


class Config(Settings):
    version: Literal[1] = 1
    input: InputSettings = InputSettings()
    trajectory: TrajectorySettings | None = None
    motion: MotionTable | None = None
    roi: RoiSettings | None = None
    field: FieldSettings | None = None
    clean: CleanSettings | None = None
    diffusion: DiffusionSettings | None = None
    gadgets: list[PluginSettings] = Field(default_factory=list)
    feedback: FeedbackSettings = FeedbackSettings()
    monitor: MonitorSettings = MonitorSettings()


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(PRESETS.glob("*.toml"))}


def load_config(file_or_preset: str) -> Config:
    """Read a TOML file or a result's sidecar or, if there is no such file, the preset of that name."""
    path = Path(file_or_preset)
    if not path.is_file():
        path = presets().get(file_or_preset.removesuffix(".toml"), path)
    try:
        text = decode_text(path.read_bytes(), exact=True)
        return _from_sidecar(text, path.parent) if path.suffix == ".json" else parse_config(text, path.parent)
    except OSError as error:
        cause = f"{error.strerror}, and no preset has that name (presets: {', '.join(presets())})"
        raise InputError(f"{file_or_preset}: {cause}") from None
    except InputError as error:
        raise InputError(f"{file_or_preset}: {error}") from None


def parse_config(text: str, folder: Path) -> Config:
    """Check TOML text; the files it names are looked for in `folder`."""
    try:
        return validate(tomllib.loads(text), Folder(folder))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from None


def _from_sidecar(text: str, folder: Path) -> Config:
    try:
        return validate(json.loads(text)["configuration"], Folder(folder))
    except (ValueError, KeyError, TypeError):
        raise InputError("is not the JSON sidecar of a knav result") from None


def validate(tables: dict[str, Any], folder: Folder) -> Config:
    """Check the tables, and the files that they name."""
    try:
        config = Config.model_validate(tables, context=folder)
    except ValidationError as error:
        # A misspelt key also makes the right one look missing, so it is the one to report.
        raise InputError(
            _explain(min(error.errors(), key=lambda e: e["type"] != "extra_forbidden"))
        ) from None
    if not (config.motion or config.roi or config.diffusion or config.gadgets):
        raise InputError("no gadget would run: add a [motion], [roi], [diffusion] or [[gadgets]] table")
    if config.clean and not config.roi:
        raise InputError("[clean] works on the values of an [roi] table, and there is none")
    if config.motion and config.motion.reference_file:
        with _blaming("motion.reference_file"):
            cached(load_reference, config.motion.reference_file)
    with _blaming("clean.events_file"):
        inputs.events(config.clean)
    if unknown := set(config.monitor.regions or ()) - set(inputs.masks(config.roi).names):
        raise InputError(f"monitor.regions names {min(unknown)!r}, which is no region")
    with _blaming("roi.field_map"):
        inputs.field_map(config.roi)
    if config.trajectory:
        with _blaming("trajectory.file"):
            cached(load_source, config.trajectory.file)
        with _blaming("trajectory.impulse_response"):
            for name in config.trajectory.impulse_response or ():
                cached(load_spectrum, name)
                if not config.trajectory.file.lower().endswith(".seq"):
                    raise InputError("needs the gradients of a Pulseq file in trajectory.file")
        if config.trajectory.file.lower().endswith(".seq"):
            if config.input.trajectory_units not in ("cycles_per_m", "auto"):
                raise InputError("a Pulseq file is in cycles_per_m: leave input.trajectory_units out")
            units = config.input.model_copy(update={"trajectory_units": "cycles_per_m"})
            config = config.model_copy(update={"input": units})
    if config.diffusion:
        warm_up_diffusion()
        if config.diffusion.bvals and config.diffusion.bvecs:
            load_table(Path(config.diffusion.bvals), Path(config.diffusion.bvecs))
    if config.field:
        if not (config.motion or (config.field.filters and config.roi)):
            raise InputError(
                "[field] needs the poses of a [motion] table, or filters = true and an [roi] table"
            )
        if config.field.filters and config.roi and config.roi.field_map:
            raise InputError("field.filters and roi.field_map both give the filters a field; choose one")
        head_field(config.field, config.roi)
    return config


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key} {error}") from None


def _explain(error: ErrorDetails) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"]).lstrip(".")
    if error["type"] == "extra_forbidden":
        *table, name = (part for part in error["loc"] if isinstance(part, str))

        def likeness(known: list[str]) -> float:
            return difflib.SequenceMatcher(None, name.lower(), known[-1]).ratio() + 0.3 * (
                known[:-1] == table
            )

        return f"unknown key {key}; the nearest known one is {'.'.join(max(_keys(Config), key=likeness))}"
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] == "value_error":
        return f"{key} {error['ctx']['error']}"
    if error["type"] == "model_type":
        return f"{key} must be a table"
    if error["type"] == "list_type" and isinstance(error["input"], dict):
        return f"{key} is a list of tables: write [[{key}]]"
    return f"{key} = {error['input']!r}: {error['msg'][0].lower()}{error['msg'][1:]}"


def _keys(annotation: Any) -> Iterator[list[str]]:
    """The path of every key in a table and its subtables."""
    for inner in typing.get_args(annotation):
        yield from _keys(inner)
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, key in annotation.model_fields.items():
            yield [name]
            yield from ([name, *rest] for rest in _keys(key.annotation))
