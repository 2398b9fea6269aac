"""Affine registration of a subject's image to a template, where no transform is given."""

from knav.anatomy.alignment import align
from knav.anatomy.model import HeadModel
from knav.anatomy.warps import Affine, Warp


def from_template(subject: HeadModel, template: HeadModel) -> Warp:
    """The map from the template's coordinates to the subject's. Either may be skull-stripped."""
    # A model has shells for the scalp that it lacks, but cannot do without the scalp that it has.
    if subject.litres < 0.7 * template.litres:
        return Affine(align(subject, template.image, rigid=False).to_image).inverse()
    return Affine(align(template, subject.image, rigid=False).to_image)
