"""From a scan's folder to the files of its activation map."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtri

from knav.activation import clusters, glm
from knav.arrays import Array
from knav.errors import InputError
from knav.text import folded
from knav.volume import Volume
from knav_server.commands.activation.files import PICTURE, Z_MAP, Activation, save
from knav_server.commands.activation.picture import draw
from knav_server.formats import nifti
from knav_server.results.confounds import confounds, own_volumes
from knav_server.results.events import task_events
from knav_server.results.files import read_anatomy_to_scanner
from knav_server.results.images import Bold
from knav_server.results.scan import FinishedScan
from knav_server.stages.motion import MOTION_COLUMNS
from knav_server.system.memory import require_memory

log = logging.getLogger("knav")
THRESHOLD = 3.1
"""This z is p < 0.001, one-sided and uncorrected."""
_MOST_INFLATION = 10


@dataclass(frozen=True)
class Model:
    """The user's choices for the general linear model."""

    events: Sequence[Path] = ()
    conditions: Sequence[str] = ()
    versus: Sequence[str] = ()
    smooth_mm: float = 0.0
    high_pass_s: float = 128.0
    discard: int | None = None
    motion: bool = True
    tr_s: float | None = None


def write_map(folder: Path, out: Path, model: Model) -> dict[str, str]:
    """Fit the model to a finished scan, write the map, and return a summary."""
    if not folder.is_dir():
        raise InputError(f"{folder}: is no folder; give the results of one scan")
    scan = FinishedScan(folder, model.tr_s)
    for notice in scan.notices:
        log.info("notice: %s", notice)
    if not (bold := scan.bold):
        raise InputError(f"{folder}: has no series of images; scan or replay with an [images] table")
    if scan.bolds[1:]:
        log.info("notice: of %d series of images, %s is used", len(scan.bolds), bold.path.name)
    discard = (
        scan.configuration.get("clean", {}).get("discard", 0) if model.discard is None else model.discard
    )
    if discard >= bold.count:
        raise InputError(f"{folder}: has only {bold.count} volumes, and {discard} are to be discarded")
    times_s = bold.starts_s[discard:] + bold.middle_s
    tasks = _responses(scan, times_s, model.events)
    contrast, title = _contrast(list(tasks), model)
    wanted = (*MOTION_COLUMNS * model.motion, "rejected", "filled")
    volumes = own_volumes(scan)
    others = {n: c[discard:] for n, c in (confounds(scan, volumes) if volumes else {}).items() if n in wanted}
    if not bold.tr_s:
        log.info(
            "notice: the models of drift and noise take the volumes as evenly spaced, so z is approximate"
        )
    band = glm.CosineBand.of(
        len(times_s), bold.tr_s or float(np.diff(bold.starts_s).mean()), model.high_pass_s
    )
    columns = np.reshape(list(others.values()), (len(others), len(times_s))).T
    design = glm.Design.of(band, np.column_stack(list(tasks.values())), contrast, columns)
    if design.inflation > _MOST_INFLATION:
        log.warning(
            "warning: the task resembles drift or motion, which raises its variance %.0f times; use more "
            "blocks, or see --high-pass-s and --no-motion",
            design.inflation,
        )

    mean, head = Volume(bold.mean(), nifti.patient_affine(bold.open())), bold.head()
    if not head.any():
        raise InputError(f"{bold.path}: holds no signal")
    data = _in_percent(bold, head, band, discard, model.smooth_mm / glm.FWHM_PER_SD / mean.voxel_mm)
    z, effect = np.zeros((2, *head.shape))
    z[head], effect[head] = glm.fit(design, data, head, mean.voxel_mm)
    facts = {
        "contrast": title,
        "weights": dict(zip(tasks, contrast.tolist(), strict=True)),
        "confounds": list(others),
        "volumes": len(times_s),
        "band_hz": band.frequencies_hz[[0, -1]].round(5).tolist(),
        "degrees_of_freedom": design.freedom,
        "smooth_mm": model.smooth_mm,
    }
    found = Activation(z, mean, title, read_anatomy_to_scanner(folder / "anatomy.json"))
    course = (times_s, *design.adjusted(data[:, z[head].argmax()]))
    save(out, found, effect, facts, lambda path: draw(path, found, THRESHOLD, course=course))
    doubt_peak(z[head].max(), head.sum())
    return {
        "Contrast": f"{title}, with {design.freedom} degrees of freedom",
        "Peak": f"{found.describe(at := clusters.peak(z, head))}, {effect[at]:.2f}%",
        f"Voxels with z ≥ {THRESHOLD}": f"{(z >= THRESHOLD).sum()} of {head.sum()}",
        "Map": f"{out / Z_MAP}, and {PICTURE}",
    }


def doubt_peak(z: float, voxels: int) -> None:
    if z < (needed := -ndtri(0.05 / voxels)):
        log.warning(
            "warning: the highest z, %.1f, may be chance: p < 0.05 over %d voxels (Bonferroni) needs %.1f",
            z,
            voxels,
            needed,
        )


def _responses(scan: FinishedScan, times_s: Array, files: Sequence[Path]) -> dict[str, Array]:
    found = task_events(scan, files)
    for notice in found.notices:
        log.info("notice: %s", notice)
    responses = {}
    for name in sorted({event.trial_type for event in found.events}):
        response = glm.response([event for event in found.events if event.trial_type == name], times_s)
        if np.ptp(response) > 1e-6 * np.abs(response).max():
            responses[name] = response
        else:
            log.info("notice: the response to %r does not vary during the images, so it is left out", name)
    if not responses:
        raise InputError(
            f"{scan.folder}: has no task events during its images; give knav activation --events"
        )
    return responses


def _contrast(names: list[str], model: Model) -> tuple[Array, str]:
    """The mean of the conditions less that of the others, and its name."""
    known = {folded(name): name for name in names}
    for name in (*model.conditions, *model.versus):
        if folded(name) not in known:
            raise InputError(f"no task is named {name!r}; the scan has {', '.join(map(repr, names[:40]))}")
    minus = sorted({known[folded(name)] for name in model.versus})
    plus = sorted({known[folded(name)] for name in model.conditions} or set(names) - set(minus))
    if not plus or set(plus) & set(minus):
        raise InputError("--condition and --versus must name different trial types")
    weights = np.isin(names, plus) / len(plus) - np.isin(names, minus) / max(len(minus), 1)
    return weights, f"{' + '.join(plus)} > {' + '.join(minus) or 'rest'}"


def _in_percent(bold: Bold, head: Array, band: glm.CosineBand, discard: int, sd_voxels: Array) -> Array:
    """The band's coefficients, (coefficients, the head's voxels), in percent of each voxel's mean."""
    require_memory(16 * band.frames * int(head.sum()), f"{bold.path}: a fit of {band.frames} volumes")
    series = np.empty((band.frames, head.sum()), np.float32)
    for row, volume in zip(series, islice(bold.volumes(), discard, None), strict=True):
        row[:] = (gaussian_filter(volume, sd_voxels) if sd_voxels.any() else volume)[head]
    mean = series.mean(axis=0, dtype=float).astype(np.float32)
    series -= mean
    return np.asarray(100 * band.coefficients(series) / np.where(mean > 0, mean, np.inf))
