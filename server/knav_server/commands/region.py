"""`knav region`: a mask for the next run, from a localiser's activation map."""

import json
import logging
import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import nibabel
import numpy as np
from typer import Argument, Option

from knav.activation import clusters
from knav.arrays import Array
from knav.errors import InputError
from knav.roi import Region
from knav.volume import Volume
from knav_server.commands.activation.files import Z_MAP, Activation, load
from knav_server.commands.activation.mapping import THRESHOLD, Model, doubt_peak, write_map
from knav_server.commands.activation.picture import draw
from knav_server.commands.options import choice, count, number
from knav_server.formats import nifti
from knav_server.formats.masks import load_mask
from knav_server.system.together import written_together

log = logging.getLogger("knav")
EXAMPLES = (
    "knav region localiser --name motor >> next.toml",
    "knav region localiser --name motor --near-mm 38 10 55 --space scanner --voxels 20",
    "knav region localiser --name amygdala --within aseg.nii.gz --label 18 --threshold 2 --weighted",
)
_FAR_MM, _LARGE_ML = 20, 20


class Space(StrEnum):
    """The space in which a point or a mask is given."""

    SCANNER = "scanner"
    ANATOMY = "anatomy"


def command(
    folder: Annotated[
        Path, Argument(metavar="FOLDER", help="A localiser's results, or the --out of knav activation.")
    ],
    name: Annotated[str, Option(metavar="TEXT", help="The region's name.")] = "localiser",
    threshold: Annotated[float, number("The least z of a voxel.", least=0, most=1000)] = THRESHOLD,
    voxels: Annotated[int | None, count("Keep at most this many, with the highest z.")] = None,
    near_mm: Annotated[
        tuple[float, float, float] | None,
        Option(metavar="X Y Z", help="Take the cluster nearest to this point. Default: that of the peak."),
    ] = None,
    all_clusters: Annotated[bool, Option("--all-clusters", help="Take every cluster.")] = False,
    within: Annotated[Path | None, Option(metavar="MASK", help="Search only in this mask or atlas.")] = None,
    label: Annotated[list[int] | None, Option(metavar="N", help="A label of --within. Repeatable.")] = None,
    space: Annotated[
        Space | None,
        choice(Space, "Of --near-mm (LPS, or the T1's RAS) and --within. Default: as the mask written."),
    ] = None,
    weighted: Annotated[bool, Option("--weighted", help="Weigh the voxels by their z.")] = False,
    out: Annotated[Path | None, Option(metavar="MASK.nii.gz", help="Default: NAME.nii.gz.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing mask.")] = False,
) -> None:
    if label and not within:
        raise InputError("--label needs the atlas, as --within")
    if near_mm and (all_clusters or not np.isfinite(near_mm).all()):
        raise InputError("--near-mm takes three finite numbers, and does not go with --all-clusters")
    paths = _outputs(name, out, overwrite, [folder / Z_MAP, *filter(None, [within])])
    if not (folder / Z_MAP).exists():
        for title, text in write_map(folder, folder, Model()).items():
            log.info("notice: %s: %s", title, text)
    found = load(folder)
    own = Space.SCANNER if found.anatomy_to_scanner is None else Space.ANATOMY
    if near_mm and not space and own == Space.ANATOMY:
        raise InputError("--near-mm needs --space: scanner (LPS) or anatomy (the T1's RAS)")
    to_scanner, searched = _to_scanner(found, space or own), found.z != 0
    if within:
        searched &= clusters.covered(found.mean, _atlas(within, label or [], to_scanner, space or own))
    if not searched.any():
        raise InputError(f"{within or folder / Z_MAP}: covers no voxel of the head in the localiser's images")
    if not (chosen := searched & (found.z >= threshold)).any():
        raise InputError(
            f"no voxel reaches z = {threshold:g}; the highest has "
            f"{found.describe(clusters.peak(found.z, searched))}"
        )
    seed = clusters.peak(found.z, chosen)
    if near_mm:
        in_lps = np.array([*near_mm, 1]) * ([-1, -1, 1, 1] if space == Space.ANATOMY else 1)
        seed, distance_mm = clusters.nearest(found.mean, chosen, (to_scanner @ in_lps)[:3])
        if distance_mm > _FAR_MM:
            raise InputError(
                f"the active voxel nearest to --near-mm is {distance_mm:.0f} mm from it, "
                f"with {found.describe(seed)}"
            )
    if not all_clusters:
        chosen = clusters.cluster_at(chosen, seed)
    if voxels:
        chosen = (clusters.highest if all_clusters else clusters.grown)(found.z, chosen, voxels)
        if chosen.sum() < voxels:
            log.info("notice: only %d voxel(s) qualify; a lower --threshold gives more", chosen.sum())
    doubt_peak(found.z[chosen].max(), searched.sum())

    weights = chosen * (found.z / found.z[chosen].max() if weighted else 1.0)
    affine = nifti.LPS_TO_RAS @ np.linalg.inv(_to_scanner(found, own)) @ found.mean.affine
    image = nifti.made_like(weights, nifti.placed(affine), f"knav region, in {own} space")
    if own == Space.ANATOMY:
        image.header["sform_code"] = image.header["qform_code"] = 2  # aligned to another image
    with written_together(paths) as (mask, picture):
        nibabel.save(image, mask)
        draw(picture, found, threshold, region=chosen)
    if own == Space.SCANNER and (reference := folder / "reference.npz").exists():
        log.info("notice: to follow the head between runs, set motion.reference_file to %s", reference)
    if (ml := chosen.sum() * abs(np.linalg.det(affine)) / 1000) > _LARGE_ML and not voxels:
        log.info(
            "notice: %.0f ml is large, and motion may have added to it; see --voxels and --threshold", ml
        )
    size = f"{chosen.sum()} voxel(s), {ml:.1f} ml"
    print(f"\n# {_quoted(found.title)}: {size}, peak {found.describe(clusters.peak(found.z, chosen))}")
    print(f"[[roi.regions]]\nname = {_quoted(name)}\nmask = {_quoted(paths[0].resolve().as_posix())}")
    print(f'space = "{own}"')
    if weighted:
        print("weighted = true")


def _outputs(name: str, out: Path | None, overwrite: bool, inputs: list[Path]) -> list[Path]:
    """The mask and its picture."""
    try:
        Region(name=name, mask="mask")
    except ValueError as error:
        raise InputError(f"--name {name!r:.80}: is no valid name for a region") from error
    out = out or Path(re.sub(r"[^\w-]+", "_", name)[:100] + ".nii.gz")
    nifti.check_output(out, *inputs)
    paths = [out, out.with_name(re.sub(r"\.nii(\.gz)?$", ".png", out.name))]
    if not overwrite and (taken := [path for path in paths if path.exists()]):
        raise InputError(f"{taken[0]}: exists already; choose another --name or --out, or give --overwrite")
    return paths


def _to_scanner(found: Activation, space: Space) -> Array:
    """4 × 4, from LPS to LPS."""
    if space == Space.SCANNER:
        return np.eye(4)
    if found.anatomy_to_scanner is None:
        raise InputError("--space anatomy needs a localiser that was scanned or replayed with [anatomy]")
    return np.asarray(nifti.LPS_TO_RAS @ found.anatomy_to_scanner @ nifti.LPS_TO_RAS)


def _atlas(path: Path, labels: list[int], to_scanner: Array, space: Space) -> Volume:
    volume = load_mask(str(path))
    if nifti.is_in_template_space(nifti.open_image(path)):
        log.warning(
            "warning: %s says that it is in a template's space, but is placed in %s space", path, space
        )
    values = np.unique(volume.data[volume.data != 0])
    if missing := sorted(set(labels) - set(values.tolist())):
        raise InputError(f"{path}: has no voxel of label {missing[0]}")
    if not labels and len(values) > 1:
        raise InputError(f"{path}: holds {len(values)} values besides 0; choose with --label, or binarise it")
    return Volume(np.isin(volume.data, labels or values), to_scanner @ volume.affine)


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too, except those for pairs of surrogates."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
