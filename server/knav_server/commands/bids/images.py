"""A run's BOLD series, with its masks."""

import os
import shutil
from dataclasses import replace

import nibabel
import numpy as np

from knav import __version__
from knav_server.commands.bids.dataset import Place, write_sidecar
from knav_server.formats import nifti
from knav_server.formats.nifti_series import SeriesFile
from knav_server.results.images import Bold

SPACE = "space-scanner"


def write_bolds(bolds: list[Bold], place: Place) -> None:
    """The first is the run's own. Other echoes, sets and stacks get `acq-series2` and so on."""
    for bold in bolds[1:]:
        number = bold.path.name.removesuffix(".nii.gz").partition("_")[2] or "1"
        _write_raw(bold, replace(place, labels=replace(place.labels, acquisition=f"series{number}")))
    bold = bolds[0]
    facts, common = _write_raw(bold, place), {"SpatialReference": "orig"}

    # nilearn looks for the images among the derivatives.
    raw, derived = place.raw("func", "bold.nii.gz"), place.derived(f"{SPACE}_desc-preproc_bold.nii.gz")
    try:
        os.link(raw, derived)
    except OSError:
        shutil.copyfile(raw, derived)
    middle_s = bold.span_s / 2 if "SliceTiming" in facts else 0.0
    facts |= {"SkullStripped": False, "SliceTimingCorrected": False, "StartTime": middle_s}
    write_sidecar(place.derived(f"{SPACE}_desc-preproc_bold.json"), facts | common)

    like = nifti.placed(bold.open().affine)
    mask = type(like)(bold.head().astype(np.uint8), None, like.header)
    nibabel.save(mask, place.derived(f"{SPACE}_desc-head_mask.nii.gz"))
    about = {"Type": "ROI", "Description": "Where the mean image is bright"}
    write_sidecar(place.derived(f"{SPACE}_desc-head_mask.json"), about | common)
    if bold.beside("regions").exists():
        shutil.copyfile(bold.beside("regions"), place.derived(f"{SPACE}_desc-regions_probseg.nii.gz"))
        about = {"Description": "Each region as it was placed", "LabelMap": bold.facts["regions"]}
        write_sidecar(place.derived(f"{SPACE}_desc-regions_probseg.json"), about | common)


def _write_raw(bold: Bold, place: Place) -> dict[str, object]:
    """Write the series, and return its sidecar. Every volume is read, so a damaged file does not pass."""
    file = SeriesFile(place.raw("func", "bold.nii.gz"), bold.open().affine, "knav images")
    try:
        for volume in bold.volumes():
            file.add(volume)
    finally:
        file.finish(bold.tr_s)
    steps = ["realigned to the reference pose"] * bold.facts["realigned"]
    steps += ["corrected with a field map"] * bold.facts["field_map_corrected"]
    facts = {
        "TaskName": place.labels.task,
        "RepetitionTime": bold.tr_s,
        **({"SliceTiming": bold.facts["SliceTiming"]} if 0 < bold.span_s < bold.tr_s else {}),
        "SliceThickness": bold.facts["SliceThickness"],
        "CoilCombinationMethod": bold.facts["coil_combination"],
        "Description": ", ".join([f"Magnitudes reconstructed from k-space by knav {__version__}", *steps]),
        "IsmrmrdCounters": bold.facts["counters"],
        "VolumesFilledWithMean": bold.filled,
    }
    write_sidecar(place.raw("func", "bold.json"), facts)
    return facts
