"""A structural scan's images, as anatomy."""

from pathlib import Path

from knav import __version__
from knav.errors import InputError
from knav_server.commands.bids.dataset import Place, write_sidecar
from knav_server.commands.bids.images import by_acquisition, by_echo_time, shared_facts
from knav_server.formats import nifti
from knav_server.formats.nifti_series import SeriesFile
from knav_server.results.images import ImageSeries


def write_structurals(images: list[ImageSeries], place: Place) -> None:
    """Write each series. One that came with poses gives both `rec-corrected` and `rec-uncorrected`."""
    labels = place.labels
    for later, echoes in enumerate(by_acquisition(images)):
        if labels.suffix == "MEGRE" and not echoes[1:]:
            raise InputError(
                f"{echoes[0].path}: is not one of several echoes with known echo times, as MEGRE needs; "
                "choose another --suffix"
            )
        for index, image in enumerate(by_echo_time(echoes), 1):
            versions = {"": image.path}
            if image.facts.get("motion_correction"):
                versions = {"corrected": image.path, "uncorrected": image.beside("uncorrected")}
            for version, source in versions.items():
                entities = {
                    "acq": f"series{image.number}" * bool(later),
                    "rec": version,
                    "run": f"{labels.run:02}",
                    "echo": str(index) * bool(echoes[1:]),
                }
                parts = [*labels.folders, *(f"{key}-{label}" for key, label in entities.items() if label)]
                name = f"{'_'.join(parts)}_{labels.suffix}"
                _write_volume(source, place.made(Path(*labels.folders, "anat", f"{name}.nii.gz")))
                facts = _facts(image, is_uncorrected=version == "uncorrected")
                write_sidecar(place.made(Path(*labels.folders, "anat", f"{name}.json")), facts)


def _write_volume(source: Path, path: Path) -> None:
    """BIDS takes no fourth axis here. An image with NaN is refused, as no other volume can stand in."""
    image = nifti.open_image(source)
    volume, file = nifti.read_finite(source, image), SeriesFile(path, image.affine, "knav image")
    try:
        file.add(volume.data)
    finally:
        file.finish(as_volume=True)


def _facts(image: ImageSeries, *, is_uncorrected: bool) -> dict[str, object]:
    corrections = image.facts.get("motion_correction", [])
    is_applied = not is_uncorrected and any(correction["applied"] for correction in corrections)
    steps = ["corrected for head motion by aligned SENSE"] * is_applied
    steps += ["realigned to the reference pose"] * (image.facts["realigned"] and not corrections)
    steps += ["corrected with a field map"] * image.facts["field_map_corrected"]
    sharpness = image.facts.get("average_edge_strength", {}).get("uncorrected" if is_uncorrected else "image")
    reconstructed = f"Magnitudes reconstructed from k-space by knav {__version__}"
    return {
        "MRAcquisitionType": "2D" if image.facts["slices"][1:] else "3D",
        **shared_facts(image),
        "Description": ", ".join([reconstructed, *steps, "not defaced"]),
        "RetrospectiveMotionCorrection": is_applied,
        **({"AverageEdgeStrength": sharpness} if sharpness else {}),
    }
