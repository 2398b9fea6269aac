"""The files of an `[anatomy]` table. What is made from them is kept until they change."""

from pathlib import Path
from typing import NamedTuple

from knav.anatomy.landing import Landing
from knav.anatomy.model import HeadModel, head_model
from knav.anatomy.settings import AnatomySettings, TransformStep
from knav.anatomy.template import from_template
from knav.anatomy.warps import Warp
from knav.errors import InputError
from knav.settings import listed
from knav_server.formats import nifti
from knav_server.formats.transforms.step import Moving
from knav_server.stages.anatomy.registration import Registration, doubts, load_steps
from knav_server.stages.stage import blaming
from knav_server.system.files import cached, edition
from knav_server.system.notices import cache_with_notices, give_notice


class TemplateMap(NamedTuple):
    """The map from the template's coordinates to those of the subject's image, and the doubts about it."""

    warp: Warp
    notices: list[str]


def load_model(name: str, key: str) -> HeadModel:
    """The head model of an image file. An error names the configuration's `key`."""
    with blaming(key):
        return cached(_model, name)


def template_map(settings: AnatomySettings) -> TemplateMap | None:
    """The checked map from the template to the subject's image, if there is a template."""
    key = "from_template" if settings.from_template else "to_template"
    given = tuple(map(TransformStep.parse, listed(getattr(settings, key))))
    if not (given or settings.template):
        return None
    names = [each.file for each in given]
    with blaming("[anatomy]"):
        editions = tuple(edition(name) for name in (settings.image, settings.template, *names) if name)
    return _template_map(settings.image, settings.template, key, given, editions)


def _model(path: Path) -> HeadModel:
    volume = nifti.read_volume(path, nifti.require_placed(path, nifti.open_image(path)))
    try:
        return head_model(volume)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@cache_with_notices(2)
def _template_map(
    image: str, template: str | None, key: str, given: tuple[TransformStep, ...], _: object
) -> TemplateMap:
    subject = load_model(image, "anatomy.image")
    if template and not given:
        give_notice(
            "anatomy.image is registered to the template by an affine transform, which can be 5 mm "
            "off; give anatomy.from_template if you have a nonlinear one"
        )
        return TemplateMap(from_template(subject, load_model(template, "anatomy.template")), [])
    head, notices = None, []
    if template:
        try:
            head = load_model(template, "anatomy.template")
        except InputError as error:  # FSL's transforms need only its grid
            with blaming("anatomy.template"):
                nifti.open_image(Path(template))
            notices.append(f"{error}. So it does not serve to check anatomy.{key}")
    moving: Moving = "template" if key == "from_template" else "subject"
    with blaming(f"anatomy.{key}"):
        found = Registration(
            load_steps(given, moving), moving, Path(image), Path(template) if template else None
        )
        return TemplateMap(found.from_template(), [*notices, *doubts(found, Landing(subject, head))])
