"""Reading a configuration from TOML, a sidecar or a preset, and checking it."""

import os
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from knav.errors import InputError
from knav.progress import watched_by
from knav_server.config.explaining import explain
from knav_server.config.parsing import check_size, parse_json, parse_toml
from knav_server.config.tables import Config, TrajectorySettings
from knav_server.formats.girf import load_spectrum
from knav_server.formats.input_files import ScanFolder
from knav_server.formats.masks import region_masks
from knav_server.formats.trajectories import load_source
from knav_server.formats.typed import read_text
from knav_server.stages.stage import blaming
from knav_server.system.files import Folder, at_home, cached
from knav_server.system.notices import NoticeKeeper
from knav_server.system.progress import ProgressLog

_INSTALLED = Path(__file__).with_name("presets")
PRESETS = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[3] / "config"
_MAX_TOML_MIB, _MAX_SIDECAR_MIB = 16, 64


def presets() -> dict[str, Path]:
    """Return the file of each preset, by its name."""
    return {path.stem: path for path in sorted(PRESETS.glob("*.toml"))}


def load_config(file_or_preset: str, *, as_scanned: bool = False, needs_gadget: bool = True) -> Config:
    """Read a TOML file or a result's sidecar or, if there is no such file, the preset of that name.

    With `as_scanned`, a sidecar gets the files that its scan had, and not those now at their paths.
    """
    path = Path(at_home(file_or_preset))
    if not os.path.isfile(path):  # noqa: PTH113, as Path's raises for a name that is too long
        path = presets().get(file_or_preset.removesuffix(".toml"), path)
    try:
        if path.suffix.lower() == ".json":
            folder = ScanFolder(path.parent) if as_scanned else Folder(path.parent)
            tables = _sidecar_tables(read_text(path, _MAX_SIDECAR_MIB, errors="strict"))
        else:
            folder, tables = Folder(path.parent), parse_toml(read_text(path, _MAX_TOML_MIB, errors="strict"))
        return validate(tables, folder, needs_gadget=needs_gadget)
    except OSError as error:
        cause = f"{error.strerror}, and no preset has that name (presets: {', '.join(presets())})"
        raise InputError(f"{file_or_preset}: {cause}") from None
    except InputError as error:
        raise InputError(f"{file_or_preset}: {error}") from None


def parse_config(text: str, folder: Path) -> Config:
    """Check TOML text; the files it names are looked for in `folder`."""
    return validate(parse_toml(text), Folder(folder))


def _sidecar_tables(text: str) -> dict[str, Any]:
    sidecar = parse_json(text)
    if not (isinstance(sidecar, dict) and isinstance(sidecar.get("configuration"), dict)):
        raise InputError("is not the JSON sidecar of a knav result")
    return dict(sidecar["configuration"])


def validate(tables: dict[str, Any], folder: Folder, *, needs_gadget: bool = True) -> Config:
    """Check the tables, and the files that they name. The notices on those stay with the configuration."""
    with NoticeKeeper().collecting() as keeper:
        return _checked(tables, folder, needs_gadget).with_notices(keeper.notices)


def _checked(tables: dict[str, Any], folder: Folder, needs_gadget: bool) -> Config:
    check_size(tables)
    try:
        config = Config.model_validate(tables, context=folder)
    except ValidationError as error:
        raise InputError(explain(error)) from None
    if needs_gadget and not any(stage.roles or stage.takes_images for stage in config.stages()):
        raise InputError("no gadget would run: add a [motion], [roi], [diffusion] or [[gadgets]] table")
    for stage in config.stages():
        stage.check(config)
    if unknown := set(config.monitor.regions or ()) - set(region_masks(config.roi).names):
        raise InputError(f"monitor.regions names {min(unknown)!r}, which is no region")
    return _with_trajectory(config, config.trajectory) if config.trajectory else config


def _with_trajectory(config: Config, trajectory: TrajectorySettings) -> Config:
    """Check the files of `[trajectory]`. A Pulseq file also settles the unit."""
    is_pulseq = trajectory.is_pulseq
    with blaming("trajectory.file"), watched_by(ProgressLog()):
        timeline = cached(load_source, *trajectory.files).timeline
        if config.roi and timeline and timeline.why_no_slices:
            raise InputError(
                f"{trajectory.files[-1]}: [roi] needs slices or slabs, but {timeline.why_no_slices}"
            )
    with blaming("trajectory.impulse_response"):
        for name in trajectory.impulse_response or ():
            cached(load_spectrum, name)
            if not is_pulseq:
                raise InputError("needs the gradients of a Pulseq file in trajectory.file")
    if not is_pulseq:
        return config
    if config.input.trajectory_units not in ("cycles_per_m", "auto"):
        raise InputError("a Pulseq file is in cycles_per_m: leave input.trajectory_units out")
    units = config.input.model_copy(update={"trajectory_units": "cycles_per_m"})
    return config.model_copy(update={"input": units})
