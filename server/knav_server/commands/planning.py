"""Commands that prepare a protocol."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from knav import InputError
from knav_server.commands.options import ConfigOption, positive, show

GradientOption = Annotated[float, Option(min=0.1, max=1000, callback=positive, help="The largest gradient.")]
SlewOption = Annotated[float, Option(min=0.1, max=5000, callback=positive, help="The largest slew rate.")]
FovOption = Annotated[float, Option(min=20, max=1000, callback=positive, help="The slice's field of view.")]


class NavigatorShape(StrEnum):
    PRECESSING = "precessing"
    HEMISPHERES = "hemispheres"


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


def sequence(
    out: Annotated[Path, Option(metavar="FILE.seq", help="Its configuration and plot go beside it.")],
    radius_per_m: Annotated[
        float, Option(min=10, max=100, callback=positive, help="The navigator's, in cycles/m.")
    ] = 40,
    navigator: Annotated[
        NavigatorShape | None, Option(help="Default: the precessing circle, which comes with a scout.")
    ] = None,
    navigator_only: Annotated[
        bool, Option("--navigator-only", help="Leave out the spiral, for a sequence of your own.")
    ] = False,
    navigator_samples: Annotated[
        int | None, Option(min=4, max=8192, help="Default: 420, or 1256 for each hemisphere.")
    ] = None,
    navigator_flip_deg: Annotated[
        float | None, Option(max=30, callback=positive, help="Default: 4, or 3 for each hemisphere.")
    ] = None,
    fov_mm: FovOption = 240,
    matrix: Annotated[int, Option(min=4, max=256, help="What the spiral resolves.")] = 24,
    spiral: Annotated[
        Path | None, Option(metavar="NPY", help="Play this curve of knav design instead.")
    ] = None,
    spiral_samples: Annotated[int, Option(min=4, max=32768, help="The spiral's.")] = 3628,
    thickness_mm: Annotated[float, Option(max=100, callback=positive, help="The slice's.")] = 10.3,
    flip_deg: Annotated[float, Option(max=90, callback=positive, help="The slice's.")] = 15,
    tr_ms: Annotated[float, Option(max=60_000, callback=positive, help="The repetition time.")] = 60,
    te_ms: Annotated[float, Option(max=1000, callback=positive, help="To the spiral's first sample.")] = 30,
    repetitions: Annotated[int, Option(min=1, max=65_536, help="With readouts.")] = 500,
    dummies: Annotated[
        int | None,
        Option(min=0, max=10_000, help="Repetitions without readouts. Default: until the signal settles."),
    ] = None,
    max_gradient_mt_m: GradientOption = 30,
    max_slew_t_m_s: SlewOption = 120,
    format_141: Annotated[bool, Option("--format-1.4.1", help="For older interpreters; else 1.5.0.")] = False,
) -> None:
    """Write a Pulseq sequence with a scout, then a spherical navigator and a spiral in each TR."""
    from knav_server.sequence import load_spiral, write_sequence
    from knav_sim.gradients import Limits
    from knav_sim.pulseq.building import Request

    request = Request(
        navigator="hemispheres" if navigator == NavigatorShape.HEMISPHERES else "precessing",
        navigator_only=navigator_only,
        radius_per_m=radius_per_m,
        navigator_samples=navigator_samples,
        navigator_flip_deg=navigator_flip_deg,
        fov_mm=fov_mm,
        matrix=matrix,
        spiral=load_spiral(spiral) if spiral else None,
        spiral_samples=spiral_samples,
        thickness_mm=thickness_mm,
        flip_deg=flip_deg,
        tr_s=tr_ms / 1000,
        te_s=te_ms / 1000,
        repetitions=repetitions,
        dummies=dummies,
        limits=Limits(max_gradient_mt_m, max_slew_t_m_s),
    )
    show(write_sequence(request, out, format_141=format_141, may_fall_back=navigator is None))
