"""`knav sequence`: knav's Pulseq sequence, or a lab's own with navigators."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from knav.errors import InputError
from knav_server.commands.options import FovOption, GradientOption, SlewOption, choice, count, number, show
from knav_server.commands.sequence.asc import read_asc
from knav_server.commands.sequence.hosted import write_hosted
from knav_server.commands.sequence.safety import MOST_PERCENT, Safety, parse_bands
from knav_server.commands.sequence.writing import write_sequence
from knav_sim.gradients import Limits
from knav_sim.pulseq.hosting.insertion import INTERVAL_S
from knav_sim.pulseq.request import VOLUME, Request

if TYPE_CHECKING:
    from knav_server.commands.sequence.designed import DesignedSpiral

EXAMPLES = (
    "knav sequence --out knav.seq",
    "knav sequence --into mprage.seq --out navigated.seq",
    "knav sequence --out knav.seq --readout volume",
    "knav sequence --out knav.seq --slices 3 --thickness-mm 6 --offset-mm 20",
    "knav sequence --out knav.seq --tr-ms 80 --repetitions 2000 --max-slew-t-m-s 100 --format-1.4.1",
    "knav sequence --out knav.seq --asc MP_GPA_K2309_2250V_951A_AS82.asc",
    "knav sequence --out knav.seq --vendor ge --forbidden-hz 1030-1250",
)


class SequenceNavigator(StrEnum):
    PRECESSING = "precessing"
    HEMISPHERES = "hemispheres"


class ReadoutChoice(StrEnum):
    SLICE = "slice"
    VOLUME = "volume"


class SliceOrder(StrEnum):
    INTERLEAVED = "interleaved"
    ASCENDING = "ascending"


class VendorChoice(StrEnum):
    SIEMENS = "siemens"
    GE = "ge"


_FARTHEST_MM = 250
_OF_SLICES = {"slices", "gap_mm", "slice_order", "offset_mm"}
_ONLY_INTO = {"interval_ms", "stretch"}
_ALSO_INTO = {
    *("out", "into", "radius_per_m", "navigator_samples", "navigator_flip_deg"),
    *("max_gradient_mt_m", "max_slew_t_m_s", "asc", "max_pns_percent", "forbidden_hz"),
}
_NOT_FOR = {
    "--readout slice": {"b0"},
    "--readout volume": {"spiral", "navigator_only", *_OF_SLICES},
    "--navigator-only": _OF_SLICES,
}


def command(
    context: Context,
    out: Annotated[
        Path,
        Option(metavar="FILE.seq", help="The sequence to write; its configuration and plot go beside it."),
    ],
    into: Annotated[
        Path | None,
        Option(metavar="HOST.seq", help="Put the scout and navigators into this sequence of your own."),
    ] = None,
    interval_ms: Annotated[
        float | None,
        number(
            f"For --into: the time between navigators. Default: {1000 * INTERVAL_S:g}.", least=5, most=60000
        ),
    ] = None,
    stretch: Annotated[
        bool, Option("--stretch", help="For --into: lengthen the host where it has no room for a navigator.")
    ] = False,
    radius_per_m: Annotated[
        float, number("The navigator's k-space radius, in cycles/m.", least=10, most=100)
    ] = 40,
    navigator: Annotated[
        SequenceNavigator | None,
        choice(
            SequenceNavigator,
            "The navigator's trajectory. Default: the precessing circle, which comes with a scout.",
        ),
    ] = None,
    navigator_only: Annotated[
        bool, Option("--navigator-only", help="Leave out the spiral, for a sequence of your own.")
    ] = False,
    navigator_samples: Annotated[
        int | None,
        count(
            "The navigator's samples. Default: 420, or about 1200 for each hemisphere.", least=4, most=8192
        ),
    ] = None,
    navigator_flip_deg: Annotated[
        float | None, number("The navigator's flip angle. Default: 4, or 3 for each hemisphere.", most=30)
    ] = None,
    readout: Annotated[
        ReadoutChoice,
        choice(ReadoutChoice, "A spiral in each slice, or a stack of spirals over the brain in one shot."),
    ] = ReadoutChoice.SLICE,
    fov_mm: FovOption = 240,
    matrix: Annotated[
        int, count("The matrix size that the spiral resolves; 26.4 for a volume.", least=4, most=256)
    ] = 24,
    spiral: Annotated[
        Path | None,
        Option(metavar="NPY", help="Play this curve of knav design, with its region, FOV and duration."),
    ] = None,
    spiral_samples: Annotated[
        int | None, count("The spiral's samples. Default: about 3600, or as designed.", least=4, most=32768)
    ] = None,
    thickness_mm: Annotated[float, number("The slice thickness; 150 for a volume's slab.", most=300)] = 10.3,
    slices: Annotated[int, count("The number of slices after each navigator.", most=64)] = 1,
    gap_mm: Annotated[float, number("The gap between slices.", least=0, most=200)] = 0,
    slice_order: Annotated[SliceOrder, choice(SliceOrder, "The order of slices.")] = SliceOrder.INTERLEAVED,
    offset_mm: Annotated[float, number("Move the slices along their normal.", least=-200, most=200)] = 0,
    flip_deg: Annotated[float, number("The slice's flip angle; 12 for a volume.", most=90)] = 15,
    tr_ms: Annotated[
        float, number("The repetition time; by default this much for each slice.", most=60000)
    ] = 60,
    te_ms: Annotated[
        float, number("The echo time, to the centre of k-space; 20 for a volume.", most=1000)
    ] = 30,
    b0: Annotated[
        float, number("The field in tesla, for a volume's water-selective pulse.", least=0.2, most=15)
    ] = 3,
    repetitions: Annotated[int, count("The number of TRs with readouts.", most=65536)] = 500,
    dummies: Annotated[
        int | None,
        count(
            "Dummy TRs, without readouts. Default: until the steady state, and 20 s for a volume.",
            least=0,
            most=10000,
        ),
    ] = None,
    max_gradient_mt_m: GradientOption = 30,
    max_slew_t_m_s: SlewOption = 120,
    format_141: Annotated[
        bool, Option("--format-1.4.1", help="Write Pulseq 1.4.1, for older interpreters; else 1.5.0.")
    ] = False,
    vendor: Annotated[
        VendorChoice, choice(VendorChoice, "Whose rasters, dead times and labels to use.")
    ] = VendorChoice.SIEMENS,
    asc: Annotated[
        Path | None,
        Option(
            metavar="FILE.asc", help="A Siemens gradient system's file, for nerve stimulation and resonances."
        ),
    ] = None,
    max_pns_percent: Annotated[
        float | None,
        number(
            f"Weaken the gradients until stimulation is within this. Default: {MOST_PERCENT:g}, with --asc.",
            least=10,
            most=1000,
        ),
    ] = None,
    forbidden_hz: Annotated[
        list[str] | None, Option(metavar="LOW-HIGH", help="An acoustic band to avoid; may be repeated.")
    ] = None,
) -> None:
    given = {
        name
        for name in context.params
        if getattr(context.get_parameter_source(name), "name", "") != "DEFAULT"
    }
    if into and (unused := given - _ONLY_INTO - _ALSO_INTO):
        flag = min(unused).replace("_", "-").replace("141", "1.4.1")
        raise InputError(f"--{flag} does not apply to --into, which keeps the host's readouts and format")
    if not into and (unused := given & _ONLY_INTO):
        raise InputError(f"--{min(unused).replace('_', '-')} is for --into")
    for mode in [f"--readout {readout}"] + ["--navigator-only"] * navigator_only:
        if unused := given & _NOT_FOR[mode]:
            raise InputError(f"--{min(unused).replace('_', '-')} does not apply to {mode}")
    bands = parse_bands(forbidden_hz or [])
    hardware = read_asc(asc) if asc else None
    designed = _designed_spiral(spiral) if spiral else None
    if designed and designed.fov_mm and "fov_mm" not in given:
        fov_mm = designed.fov_mm
    request = Request(
        navigator="hemispheres" if navigator == SequenceNavigator.HEMISPHERES else "precessing",
        navigator_only=navigator_only,
        radius_per_m=radius_per_m,
        navigator_samples=navigator_samples,
        navigator_flip_deg=navigator_flip_deg,
        fov_mm=fov_mm,
        matrix=matrix,
        spiral=designed.k_per_m if designed else None,
        spiral_s=designed.duration_s if designed else None,
        spiral_samples=spiral_samples,
        thickness_mm=thickness_mm,
        flip_deg=flip_deg,
        slices=slices,
        gap_mm=gap_mm,
        offset_mm=offset_mm,
        is_interleaved=slice_order == SliceOrder.INTERLEAVED,
        tr_s=tr_ms / 1000 * (1 if "tr_ms" in given else slices),
        te_s=te_ms / 1000,
        repetitions=repetitions,
        dummies=dummies,
        limits=Limits(max_gradient_mt_m, max_slew_t_m_s),
        vendor="ge" if vendor == VendorChoice.GE else "siemens",
        forbidden=tuple(sorted({*bands, *(hardware.resonances if hardware else ())})),
    )
    if into:
        summary = write_hosted(
            into,
            out,
            request,
            max_gradient_mt_per_m=max_gradient_mt_m if "max_gradient_mt_m" in given else None,
            max_slew_t_per_m_s=max_slew_t_m_s if "max_slew_t_m_s" in given else None,
            interval_s=interval_ms and interval_ms / 1000,
            may_stretch=stretch,
            safety=Safety(hardware, max_pns_percent),
        )
        show(summary)
        return
    if readout == ReadoutChoice.VOLUME:
        defaults = {key: value for key, value in VOLUME.items() if key.replace("te_s", "te_ms") not in given}
        request = replace(request, readout="volume", b0_t=b0, **defaults)
    if (farthest_mm := max(map(abs, request.positions_mm))) > _FARTHEST_MM:
        raise InputError(
            f"--slices, --gap-mm and --offset-mm put a slice {farthest_mm:g} mm from the centre, and "
            f"{_FARTHEST_MM} mm is the most"
        )
    summary = write_sequence(
        request,
        out,
        format_141=format_141,
        may_fall_back=navigator is None,
        safety=Safety(hardware, max_pns_percent),
        roi=designed.roi if designed else None,
        quiet=False,
    )
    show(summary)


def _designed_spiral(path: Path) -> "DesignedSpiral":
    # This imports the gadgets, which take a second to load and which no other sequence needs.
    from knav_server.commands.sequence.designed import load_designed

    return load_designed(path)
