"""The transforms of an `[anatomy]` table as one map, checked by their names and by where the brain lands."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from knav.anatomy.landing import Landing
from knav.anatomy.settings import TransformStep
from knav.anatomy.warps import Affine, Warp
from knav.errors import InputError
from knav_server.formats.transforms import composed, load_step
from knav_server.formats.transforms.step import Moving, Step

_KEYS: dict[Moving, str] = {"subject": "to_template", "template": "from_template"}
_OTHER: dict[Moving, Moving] = {"subject": "template", "template": "subject"}
_NAMES: dict[Moving, str] = {"subject": r"from-T1w|highres2|^talairach\.", "template": "to-T1w|2highres"}
"""How fMRIPrep, FEAT and FreeSurfer name the files that resample each image."""
_ANTS_NAME = re.compile(r"(.*?)(\d)(GenericAffine|Affine|Rigid|Warp|InverseWarp)\.(mat|nii|nii\.gz)", re.I)
"""The prefix, the stage and the kind, as antsRegistration names its outputs."""
_DOUBTFUL_MM, _FAR_MM = 6.0, 10.0
"""Heuristic. A sound registration by ANTs' SyN missed by 2 mm."""


@dataclass(frozen=True)
class Registration:
    """The steps of `from_template` or `to_template`, with the two images that they relate."""

    steps: list[Step]
    moving: Moving
    """The image that they resample."""
    image: Path
    template: Path | None

    def from_template(self) -> Warp:
        """Return the map from the template's coordinates to the subject's."""
        if self.moving == "subject":
            return composed(self.steps, self.image, self.template)
        return composed(self.steps, self.template, self.image).inverse()


def load_steps(given: Sequence[TransformStep], moving: Moving) -> list[Step]:
    """Read the steps, and refuse those whose names or headers say that they are misused."""
    steps = [load_step(Path(file))._replace(is_inverted=bool(invert)) for file, invert in given]
    for step in steps:
        _check_direction(step, moving)
    if any(map(_is_inverse_warp, steps)) and not any(step.is_inverted for step in steps):
        for each, step in zip(given, steps, strict=True):
            if each.invert is None and isinstance(step.warp, Affine) and not _is_named_inverse(step):
                raise InputError(
                    f"{step.path}: ANTs writes only the forward affine, so beside an InverseWarp it must be "
                    f"inverted; give it as {_inverted(step)}"
                )
    for first, second in pairwise(steps):
        _check_order(first, second)
    return steps


def doubts(registration: Registration, landing: Landing) -> Iterator[str]:
    """Give the notices on a registration. Raises InputError for one that is certainly wrong."""
    key, warp = f"anatomy.{_KEYS[registration.moving]}", registration.from_template()
    if landing.folds(warp):
        raise InputError("folds the brain over itself, and so cannot be inverted")
    paths = [step.path for step in registration.steps]
    for path in paths:
        named = _ANTS_NAME.fullmatch(path.name)
        affine = named and path.with_name(f"{named[1]}0GenericAffine.mat")
        if affine and affine.exists() and affine not in paths:
            yield f"warning: {key} has {path.name} without the {affine.name} that ANTs wrote beside it"
    miss_mm = landing.miss_mm(warp)
    where = f"puts the template's brain {miss_mm:.0f} mm from the subject's"
    if miss_mm > _FAR_MM:
        near_mm, others = min(_DOUBTFUL_MM, miss_mm / 3), _alternatives(registration)
        if remedies := [text for text, other in others if landing.miss_mm(other.from_template()) < near_mm]:
            choice = ", or else ".join(remedies) + ", whichever is how it was made" * (len(remedies) > 1)
            raise InputError(f"{where}, since it or its affine goes the other way; {choice}")
        if landing.is_worse_than_own(warp):
            raise InputError(
                f"{where}; check that it is this subject's, is complete, and was made with anatomy.image and "
                "anatomy.template"
            )
    if landing.has_template:
        if miss_mm > _DOUBTFUL_MM:
            yield f"warning: {key} {where}, by knav's own affine registration; look at the report's regions"
    elif miss_mm > _FAR_MM:
        yield f"warning: {key} {where}, if the template is MNI's; set anatomy.template to its head or brain"
    else:
        yield f"{key} is checked only roughly; for a closer check, set anatomy.template to a head or brain"


def _alternatives(given: Registration) -> Iterator[tuple[str, Registration]]:
    """Give the registrations that the user may have meant, each with how to ask for it."""
    other = _OTHER[given.moving]
    if given.template or given.steps[0].coordinates != "fsl":
        yield f"give it as anatomy.{_KEYS[other]}", replace(given, moving=other)
        for at, step in enumerate(given.steps if len(given.steps) > 1 else ()):
            steps = [
                *given.steps[:at],
                step._replace(is_inverted=not step.is_inverted),
                *given.steps[at + 1 :],
            ]
            remedy = (
                f"do not invert {step.path.name}"
                if step.is_inverted
                else f"invert a step, as {_inverted(step)}"
            )
            yield remedy, replace(given, steps=steps)


def _inverted(step: Step) -> str:
    return f'"[{step.path.name},1]"'


def _is_inverse_warp(step: Step) -> bool:
    return "inversewarp" in step.path.name.lower()


def _is_named_inverse(step: Step) -> bool:
    return bool(re.search(r"(?<![a-z])inv(erse|erted)?(?![a-z])", step.path.name, re.I))


def _check_direction(step: Step, moving: Moving) -> None:
    named = [each for each, pattern in _NAMES.items() if re.search(pattern, step.path.name)]
    declared = step.moving or (named[0] if len(named) == 1 and not _is_named_inverse(step) else None)
    if declared and (declared == moving) == step.is_inverted:
        remedy = "do not invert it" if step.is_inverted else f"give it as anatomy.{_KEYS[declared]}"
        source = "header" if step.moving else "name"
        raise InputError(f"{step.path}: goes the other way, by its {source}; {remedy}")


def _check_order(*pair: Step) -> None:
    """Refuse two stages of one run of ANTs that are in the wrong order, or go opposite ways."""
    first, second = (_ANTS_NAME.fullmatch(step.path.name) for step in pair)
    if not (first and second and pair[0].path.parent == pair[1].path.parent):
        return
    if first[1] != second[1] or first[2] == second[2]:
        return
    ways = {step.is_inverted != _is_inverse_warp(step) for step in pair}
    if len(ways) == 1 and ways != {first[2] < second[2]}:
        raise InputError(
            f"lists {first[0]} before {second[0]}; antsApplyTransforms takes them in the other order"
        )
    if len(ways) > 1 and any(step.is_inverted for step in pair):
        raise InputError(f"takes {first[0]} and {second[0]} in opposite directions; invert both, or neither")
