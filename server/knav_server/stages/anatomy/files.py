"""The files of an `[anatomy]` table. What is made from them is kept until they change."""

import logging
import re
from functools import lru_cache
from pathlib import Path

from knav.anatomy.model import HeadModel, head_model
from knav.anatomy.settings import AnatomySettings
from knav.anatomy.template import from_template
from knav.anatomy.warps import Warp
from knav.errors import InputError
from knav.settings import listed
from knav_server.formats import nifti
from knav_server.formats.transforms import load_transform
from knav_server.stages.stage import blaming
from knav_server.system.files import cached, edition

log = logging.getLogger("knav")


def load_model(name: str, key: str) -> HeadModel:
    """The head model of an image file. An error names the configuration's `key`."""
    with blaming(key):
        return cached(_model, name)


def template_warp(settings: AnatomySettings) -> Warp | None:
    """The map from the template's coordinates to those of the subject's image, if there is a template."""
    key = "from_template" if settings.from_template else "to_template"
    names = tuple(listed(getattr(settings, key)))
    if not (names or settings.template):
        return None
    with blaming("[anatomy]"):
        editions = tuple(edition(name) for name in (settings.image, settings.template, *names) if name)
    return _warp(settings.image, settings.template, key, names, editions)


def _model(path: Path) -> HeadModel:
    volume = nifti.read_volume(path, nifti.require_placed(path, nifti.open_image(path)))
    try:
        return head_model(volume)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@lru_cache(maxsize=2)
def _warp(image: str, template: str | None, key: str, names: tuple[str, ...], _: object) -> Warp:
    if template and not names:
        log.info(
            "notice: anatomy.image is registered to the template by an affine transform, which can be 5 mm "
            "off; give anatomy.from_template if you have a nonlinear one"
        )
        return from_template(load_model(image, "anatomy.image"), load_model(template, "anatomy.template"))
    paths, own, other = list(map(Path, names)), Path(image), Path(template) if template else None
    is_from = key == "from_template"
    with blaming(f"anatomy.{key}"):
        for path in paths:  # as fMRIPrep and FEAT name them
            if re.search("from-T1w|highres2" if is_from else "to-T1w|2highres", path.name):
                right = "to_template" if is_from else "from_template"
                raise InputError(f"{path}: goes the other way, by its name; give it as anatomy.{right}")
        return load_transform(paths, other, own).inverse() if is_from else load_transform(paths, own, other)
