"""Commands that prepare a protocol."""

from pathlib import Path
from typing import Annotated

from typer import Option

from knav import InputError
from knav_server.commands.options import ConfigOption, positive, show

GradientOption = Annotated[float, Option(min=0.1, max=1000, callback=positive, help="The largest gradient.")]
SlewOption = Annotated[float, Option(min=0.1, max=5000, callback=positive, help="The largest slew rate.")]
FovOption = Annotated[float, Option(min=20, max=1000, callback=positive, help="The slice's field of view.")]


def design(
    config: ConfigOption = "demo",
    region: Annotated[str | None, Option(help="Default: the configuration's first.")] = None,
    samples: Annotated[int, Option(min=16, max=100_000, help="The budget.")] = 3628,
    dwell_us: Annotated[float, Option(min=0.1, max=1000, callback=positive, help="Between samples.")] = 8,
    concentration: Annotated[
        float, Option(max=0.99, callback=positive, help="Beyond this, samples go to lowering the noise.")
    ] = 0.95,
    fov_mm: FovOption = 240,
    like: Annotated[Path | None, Option(metavar="RAW", help="Take the slice and FOV from this scan.")] = None,
    max_gradient_mt_m: GradientOption = 30,
    max_slew_t_m_s: SlewOption = 120,
    out: Annotated[Path, Option(metavar="DIR", help="An earlier design there is replaced.")] = Path(
        "knav-design"
    ),
) -> None:
    """Find the best k-space area and a spiral for a region, and show its filter beside gridding."""
    from knav_server.config import load_config
    from knav_server.design.command import run_design
    from knav_server.design.search import Budget
    from knav_sim.gradients import Limits

    settings = load_config(config)
    if settings.roi is None:
        raise InputError(f"{config}: has no [[roi.regions]] to design for")
    limits = Limits(max_gradient_mt_m, max_slew_t_m_s)
    budget = Budget(samples, dwell_us * 1e-6, limits, concentration, settings.roi.max_noise_gain)
    show(run_design(settings, region, like, fov_mm, budget, out))


def scheme(
    out: Annotated[Path, Option(metavar="PREFIX", help="Of the .bval, .bvec and .dvs files.")],
    lines: Annotated[int, Option(min=6, max=1000, help="Directions.")] = 59,
    radii: Annotated[int, Option(min=1, max=20, help="Evenly spaced samples on each line.")] = 4,
    b_max: Annotated[float, Option(max=1e5, callback=positive, help="s/mm².")] = 4000,
    b0_every: Annotated[int, Option(min=1, help="Lines from one b = 0 volume to the next.")] = 5,
) -> None:
    """Write a radial diffusion table, ordered so that a scan cut short is still even."""
    from knav.diffusion import radial_table
    from knav_server.diffusion.tables import describe, write_scheme

    table = radial_table(lines, radii, b_max, b0_every)
    show({"Table": describe(table), "Files": ", ".join(map(str, write_scheme(table, out)))})
