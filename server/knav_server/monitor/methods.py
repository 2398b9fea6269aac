"""A methods paragraph: of the configuration in force, the steps that this scan went through."""

import math
from collections.abc import Iterator

from knav import __version__
from knav.clean.series import Predictor
from knav.images.results import Method
from knav_server.monitor.acquisition import AcquisitionPhrases
from knav_server.monitor.cards import span
from knav_server.monitor.history import History
from knav_server.monitor.items import Seen
from knav_server.monitor.usable import USABLE_MM

_MOST_NAMED = 8
_SOURCES = {
    "Aksoy et al. 2012": "Aksoy M, Forman C, Straka M, Çukur T, Hornegger J, Bammer R. Hybrid prospective "
    "and retrospective head motion correction to mitigate cross-calibration errors. "
    "Magn Reson Med 2012;67(5):1237-1251.",
    "Baete et al. 2016": "Baete SH, Yutzy S, Boada FE. Radial q-space sampling for DSI. "
    "Magn Reson Med 2016;76(3):769-780.",
    "Cordero-Grande et al. 2016": "Cordero-Grande L, Teixeira RPAG, Hughes EJ, Hutter J, Price AN, "
    "Hajnal JV. Sensitivity encoding for aligned multishot magnetic resonance reconstruction. "
    "IEEE Trans Comput Imaging 2016;2(3):266-280.",
    "Dosenbach et al. 2017": "Dosenbach NUF, Koller JM, Earl EA, et al. Real-time motion analytics during "
    "brain MRI improve data quality and reduce costs. NeuroImage 2017;161:80-93.",
    "Lindquist et al. 2006": "Lindquist MA, Zhang C-H, Glover G, Shepp L, Yang QX. A generalization of the "
    "two-dimensional prolate spheroidal wave function method for nonrectilinear MRI data acquisition "
    "methods. IEEE Trans Image Process 2006;15(9):2792-2804.",
    "Power et al. 2012": "Power JD, Barnes KA, Snyder AZ, Schlaggar BL, Petersen SE. Spurious but systematic "
    "correlations in functional connectivity MRI networks arise from subject motion. "
    "NeuroImage 2012;59(3):2142-2154.",
    "Pruessmann et al. 2001": "Pruessmann KP, Weiger M, Börnert P, Boesiger P. Advances in sensitivity "
    "encoding with arbitrary k-space trajectories. Magn Reson Med 2001;46(4):638-651.",
    "Setsompop et al. 2012": "Setsompop K, Gagoski BA, Polimeni JR, Witzel T, Wedeen VJ, Wald LL. "
    "Blipped-controlled aliasing in parallel imaging for simultaneous multislice echo planar imaging with "
    "reduced g-factor penalty. Magn Reson Med 2012;67(5):1210-1224.",
    "Welch et al. 2002": "Welch EB, Manduca A, Grimm RC, Ward HA, Jack CR. Spherical navigator echoes for "
    "full 3D rigid body motion measurement in MRI. Magn Reson Med 2002;47(1):32-41.",
    "Yeh et al. 2010": "Yeh F-C, Wedeen VJ, Tseng W-YI. Generalized q-sampling imaging. "
    "IEEE Trans Med Imaging 2010;29(9):1626-1635.",
}


def paragraph(history: History) -> str:
    """A paragraph for the methods of a paper, which is empty if nothing was processed."""
    found = AcquisitionPhrases.of(history)
    steps = [
        *_motion(history, found),
        *_anatomy(history),
        *_regions(history),
        *_cleaning(history),
        *_images(history),
        *_diffusion(history),
    ]
    if not steps:
        return ""
    when = "in real time" if history.opening.live else "offline"
    scanner = f" ({found.scanner})" * bool(found.scanner)
    data = "Simulated MRI data" if history.is_simulated else "MRI data"
    opening = [f"{data}{scanner} were processed {when} with knav {__version__}."]
    if history.cut_short():
        opening.append(f"The scan was cut short after {history.now_s:.1f} s.")
    if found.kind and (history.raw or history.overviews):
        parts = (found.readout, found.grid, found.slices.partition(", centred")[0])
        opening.append(f"Imaging used {found.kind} ({'; '.join(filter(None, parts))}).")
    if plugins := history.opening.plugins:
        steps.append(f"Custom processing steps were added ({', '.join(plugins)}).")
    return " ".join(opening + steps)


def sources(text: str) -> list[str]:
    """The references that a text cites."""
    return [source for name, source in _SOURCES.items() if name in text]


def _motion(history: History, found: AcquisitionPhrases) -> Iterator[str]:
    config, poses = history.opening.config, history.poses.rows
    if not (config.motion and len(poses)):
        return
    if history.posed == "volume":
        yield "Rigid head motion was measured from the images."
        fit = "registered to a reference volume by robust least squares"
    else:
        source = f"Welch et al. 2002; {found.navigator}"
        yield f"Rigid head motion was measured with spherical navigators ({source})."
        fit = (
            "fitted by generalised least squares to a signal simulated from a 3-D scout"
            if Seen.SCOUT in history.seen
            else "registered to a reference navigator"
        )
    start = "in an earlier scan" if config.motion.reference_file else "at the start of the scan"
    yield (
        f"Each was {fit}, and poses are relative to the head {start}; "
        f"{poses[:, 7].sum():.0f} of {len(poses)} {history.posed}s were rejected."
    )
    if Seen.FOLLOWING in history.seen:
        yield "The scanner updated its geometry during the scan (prospective motion correction)."
    if volumes := history.volumes():
        limit = USABLE_MM[0]
        yield (
            "Framewise displacement (FD; Power et al. 2012) between the mean poses of successive "
            f"{span(volumes.tr_s)} intervals averaged {volumes.displacements_mm.mean():.2f} mm, and "
            f"{volumes.minutes(limit):.2f} min ({volumes.share(limit):.0%}) had an FD below {limit} mm "
            "(Dosenbach et al. 2017)."
        )
    if config.field:
        yield (
            f"Changes of the B0 field up to order {config.field.order} were predicted from each pose and a "
            "susceptibility model."
        )


def _anatomy(history: History) -> Iterator[str]:
    if (settings := history.opening.config.anatomy) and (found := history.anatomy):
        yield f"The subject's anatomical image was rigidly registered to {found.aligned_to}."
        if settings.from_template or settings.to_template:
            yield "Regions in a template's space were mapped to it with a previously estimated transform."
        elif settings.template:
            yield "Regions in a template's space were mapped to it by affine registration."


def _regions(history: History) -> Iterator[str]:
    config, names = history.opening.config, history.region_names
    if not ((roi := config.roi) and history.raw):
        return
    named = f" ({', '.join(names)})" * (len(names) <= _MOST_NAMED)
    count = "one region of interest" if len(names) == 1 else f"each of {len(names)} regions of interest"
    if Seen.IMAGES in history.seen:
        realigned = ", after realignment by cubic splines" * bool(len(history.poses.rows) and roi.follow_pose)
        yield f"The signal of {count}{named} was its mean in each of the scanner's volumes{realigned}."
        return
    yield (
        f"The signal of {count}{named} was computed directly from k-space with a filter based on prolate "
        f"spheroidal wave functions (Lindquist et al. 2006){', and summed over slices' * history.is_summed}."
    )
    has_scout = Seen.SCOUT in history.seen
    is_slab = any(each.k_per_m.shape[1] == 3 for each in history.played("imaging"))
    # Only filters that serve all coils give views. A slab without a scout may have had maps or not.
    if history.views:
        yield "Coils were combined by a matched filter."
    elif roi.per_coil or (roi.per_coil is None and (has_scout or not is_slab)):
        yield "The filters included the coil sensitivities, as in SENSE (Pruessmann et al. 2001)."
    if has_scout and roi.scout_field and not roi.field_map:
        yield "Off-resonance was corrected with the scout's field map."
    elif config.field and config.field.filters:
        yield "Off-resonance was corrected with the field of the susceptibility model."
    elif roi.field_map:
        yield "Off-resonance was corrected with a field map."
    corrected = ["head motion" if is_slab else "in-plane head motion"] * roi.follow_pose
    corrected += ["the frequency offset"] * roi.follow_frequency
    if corrected and len(history.poses.rows):
        yield (
            f"Each frame was corrected for {_listed(corrected)} as measured by the latest navigator; "
            f"{history.flagged} of {history.frames} frames were flagged for motion that could not be "
            "corrected, or for a rejected navigator."
        )


def _cleaning(history: History) -> Iterator[str]:
    if not ((clean := history.opening.config.clean) and history.cleaned):
        return
    steps = [f"discarding the first {clean.discard} frames"] * bool(clean.discard)
    steps += [f"despiking at {clean.spike_sd:g} standard deviations"] * bool(clean.spike_sd)
    nuisances = ["linear drift"] * clean.detrend
    if clean.regress_motion and len(history.poses.rows):
        nuisances += ["six motion parameters", "through-plane displacement"]
    if nuisances:
        steps.append(f"regression of {_listed(nuisances)} in an incremental, ridge-regularised GLM")
    if Predictor.RECORDINGS in history.removed:
        steps.append("regression of physiological recordings or the navigator's frequency, at several lags")
    if Predictor.SIGNAL in history.removed:
        steps.append("a Wiener filter of the cardiac peaks in each signal's running spectrum")
    if clean.low_pass_hz:
        steps.append(f"a second-order low-pass filter at {clean.low_pass_hz:g} Hz")
    if steps:
        yield f"The signals were denoised causally, by {', then '.join(steps)}."
    if nuisances and history.tasks:
        yield "The GLM also held the task's events, convolved with a canonical double-gamma HRF."
    baseline = "the rest frames so far" if history.tasks else f"the first {clean.baseline_s:g} s"
    memory_s = clean.memory_in_force_s(has_events=bool(history.tasks))
    fading = f"; older frames were down-weighted with a time constant of {memory_s:g} s"
    yield f"Percent signal change was relative to the mean of {baseline}{fading * math.isfinite(memory_s)}."


def _images(history: History) -> Iterator[str]:
    done = history.image_methods
    is_external = Method.EXTERNAL_POSES in done
    if not history.overviews or Seen.IMAGES in history.seen:
        yield from ["The images were realigned to the reference pose."] * (Method.REALIGNED in done)
        return
    coils = "coil sensitivities (SENSE; Pruessmann et al. 2001)" if Method.MAPS in done else None
    model = _listed([part for part in (coils, "a B0 field map" * (Method.FIELD in done)) if part])
    yield (
        f"Images were reconstructed by Tikhonov-regularised least squares{f' with {model}' * bool(model)}"
        f"{', and coils were combined by root sum of squares' * (not coils)}."
    )
    if Method.MULTIBAND in done:
        yield "Simultaneous slices (Setsompop et al. 2012) were separated within that model."
    structural = history.structural
    if Method.ALIGNED in done:
        yield (
            "Head motion was corrected retrospectively, with each readout's "
            f"{'externally measured ' * is_external}rigid pose in the encoding model "
            "(aligned SENSE; Cordero-Grande et al. 2016)."
        )
    elif structural and structural.correction:
        yield "No retrospective motion correction was applied."
    elif Method.REALIGNED in done:
        yield f"They were realigned to the reference pose with {_poses(is_external)}."
    if structural and (sharpness := structural.sharpness["image"]):
        before = structural.sharpness.get("uncorrected") if Method.ALIGNED in done else None
        without = f", and {before:.3f} without the correction" if before else ""
        which = " of the first series" * (len(history.overviews) > 1)
        yield f"The average edge strength (after Aksoy et al. 2012){which} was {sharpness:.3f}{without}."


def _diffusion(history: History) -> Iterator[str]:
    if not ((settings := history.opening.config.diffusion) and history.diffusion):
        return
    yield (
        f"Orientation distribution functions were reconstructed from {history.diffusion.volumes} diffusion "
        f"volumes (b up to {max(history.b_values, default=0):.0f} s/mm²) with the r²-weighted generalised "
        "q-sampling kernel (Yeh et al. 2010) and q-space quadrature weights (Baete et al. 2016)."
    )
    corrected = ["each volume was realigned"] * settings.realign
    corrected += ["each b-vector was rotated"] * settings.turn_bvecs
    is_external = history.diffusion.is_reconstructed and Method.EXTERNAL_POSES in history.image_methods
    if corrected and (is_external or len(history.poses.rows)):
        yield f"With {_poses(is_external)}, {_listed(corrected)}."


def _poses(is_external: bool) -> str:
    return "externally measured poses" if is_external else "the navigators' poses"


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
