"""`knav replay`: one raw file, or a study of many."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from knav_server.commands.options import ConfigOption, GroupOption, VerboseOption, count
from knav_server.config.loading import load_config
from knav_server.sources.replay import replay
from knav_server.sources.study.run import run_study
from knav_server.system.logs import log_routine_notices
from knav_server.system.runtime import prepare

EXAMPLES = (
    "knav replay scan.h5 --config demo --out results",
    "knav replay raw/ --config my.toml --out study --jobs 8",
    "knav replay scan.h5 --config my.toml --out results --corrected corrected.h5",
)


def command(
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
        int | None, count("The number of local processes for a study. Default: one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run a study on this Dask cluster.")
    ] = None,
    verbose: VerboseOption = False,
) -> None:
    if verbose:
        log_routine_notices()
    settings = load_config(config, as_scanned=True)
    if files[1:] or files[0].is_dir() or scheduler or (out / "study.json").exists():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        print(
            run_study(
                files,
                settings,
                out,
                group=group,
                corrected=corrected,
                workers=jobs,
                scheduler=scheduler,
            )
        )
    else:
        prepare(is_live=False)
        summary = replay(files[0], settings, out, group, corrected=corrected)
        print(f"{summary}; results in {out}")
