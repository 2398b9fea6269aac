"""Commands on raw files and presets."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from knav import InputError
from knav_server.commands.options import ConfigOption, GroupOption, RawArgument, show


def replay(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="A raw file; or several, or folders, for a study.")
    ],
    config: ConfigOption,
    out: Annotated[Path, Option(metavar="DIR", help="Where the result files go.")],
    group: GroupOption = None,
    corrected: Annotated[
        Path | None, Option(metavar="OUT.h5", help="Also write the imaging readouts with the motion undone.")
    ] = None,
    jobs: Annotated[
        int | None, Option(min=1, help="A study's local processes. Default: one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run a study on this Dask cluster.")
    ] = None,
) -> None:
    """Run the chain on raw files; the numbers are the same as live."""
    from knav_server.config import load_config

    if files[1:] or files[0].is_dir() or scheduler:
        from knav_server.study.command import run_study

        signal.signal(signal.SIGTERM, signal.default_int_handler)
        print(
            run_study(
                files,
                load_config(config),
                out,
                group=group,
                corrected=corrected,
                workers=jobs,
                scheduler=scheduler,
            )
        )
    else:
        from knav_server.replay import replay as run

        print(f"{run(files[0], load_config(config), out, group, corrected=corrected)}; results in {out}")


def inspect(
    file: RawArgument,
    config: Annotated[str | None, Option(metavar="FILE_OR_PRESET", help="Also try this on the file.")] = None,
    group: GroupOption = None,
) -> None:
    """Say what a raw file holds, and what knav would do with it. Nothing is written."""
    from knav_server.config import load_config
    from knav_server.inspection import describe

    print("\n".join(describe(file, group, load_config(config) if config else None)))


def convert(
    file: Annotated[Path, Argument(help="An MRD stream, such as a recording.")],
    out: Annotated[Path, Option(metavar="FILE", help="The ISMRMRD HDF5 file to make.")],
) -> None:
    """Turn a recorded stream into ISMRMRD HDF5."""
    from knav_server.recording import to_hdf5

    print(f"{to_hdf5(file, out)}; written to {out}")


def chains(
    out: Annotated[Path, Option(metavar="DIR", help="Such as Gadgetron's config folder.")] = Path(),
) -> None:
    """Copy out the Gadgetron chains."""
    from knav_server.config import PRESETS
    from knav_server.files import make_folder, writing

    make_folder(out)
    for chain in sorted(PRESETS.glob("*.xml")):
        with writing(out / chain.name) as path:
            if path.exists() and path.read_bytes() != chain.read_bytes():
                raise InputError(f"{path}: exists already, with other contents")
            path.write_bytes(chain.read_bytes())
        print(path)


def presets(name: Annotated[str | None, Argument(help="The preset to print.")] = None) -> None:
    """List the built-in configurations, or print one."""
    from knav_server.config import presets as find

    texts = {key: path.read_text(encoding="utf-8") for key, path in find().items()}
    if name is None:
        show({key: text.splitlines()[0].lstrip("# ") for key, text in texts.items()})
    elif name in texts:
        print(texts[name], end="")
    else:
        raise InputError(f"no preset is named {name!r} (presets: {', '.join(texts)})")
