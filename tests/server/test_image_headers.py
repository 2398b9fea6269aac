"""MRD images: their meta attributes, flags and counters."""

import itertools

import nibabel
import numpy as np
import pytest

from knav import Image, InputError, Notice
from knav.diffusion.stacking import VolumeCollector
from knav_server.config import parse_config
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.image import RawImage
from knav_server.intake.clock import Clock
from knav_server.intake.images import is_magnitude, to_image
from knav_server.sources.replay import replay
from support import OBLIQUE, STILL, header_xml, message, notices, pose

PIXELS = np.arange(1, 13, dtype=np.float32).reshape(4, 3)
READ, PHASE, NORMAL = OBLIQUE.rotation.T


def raw(pixels=PIXELS, fov=(40, 60), **attributes):
    """`pixels`: (along a row, along a column)."""
    head = ismrmrd.ImageHeader(
        data_type=5, channels=1, matrix_size=(*pixels.shape, 1), field_of_view=(*fov, 5)
    )
    head.read_dir[:], head.phase_dir[:], head.slice_dir[:], head.position[:] = OBLIQUE.matrix[:3].T.tolist()
    meta = ismrmrd.Meta({name: [str(x) for x in np.ravel(values)] for name, values in attributes.items()})
    return RawImage(head, meta.serialize(), pixels.T[None, None])


@pytest.mark.parametrize(("x", "y", "swap"), list(itertools.product((1, -1), (1, -1), (1, -1))))
def test_a_flipped_or_transposed_image_is_read_as_it_was_acquired(x, y, swap):
    pixels, (row, column) = PIXELS[::x, ::y], (x * READ, y * PHASE)[::swap]
    stored = raw(pixels if swap == 1 else pixels.T, (40, 60)[::swap], ImageRowDir=row, ImageColumnDir=column)
    image = to_image(stored, Clock(1))
    np.testing.assert_array_equal(image.data[..., 0], PIXELS)
    np.testing.assert_allclose(image.frame.matrix, OBLIQUE.matrix, atol=1e-6)
    assert image.fov_mm == (40, 60, 5)


def test_an_image_turned_in_its_plane_keeps_its_own_axes():
    turned = OBLIQUE @ pose((0, 0, 30))
    image = to_image(raw(ImageRowDir=turned.rotation[:, 0], ImageColumnDir=turned.rotation[:, 1]), Clock(1))
    np.testing.assert_allclose(image.frame.matrix, turned.matrix, atol=1e-6)


@pytest.mark.parametrize("row", [PHASE, NORMAL, 2 * READ, READ[:2], ["a", "b", "c"], [np.nan] * 3])
def test_directions_that_cannot_be_are_refused(row):
    with pytest.raises(InputError, match="ImageRowDir"):
        to_image(raw(ImageRowDir=row, ImageColumnDir=PHASE), Clock(1))


def test_pixels_are_rescaled_and_navigator_images_left_out():
    image = to_image(stored := raw(RescaleSlope=2, RescaleIntercept=-1), Clock(1))
    np.testing.assert_array_equal(image.data[..., 0], 2 * PIXELS - 1)
    assert is_magnitude(stored)
    stored.head.flags = 1
    assert not is_magnitude(stored)


def test_maps_lie_where_dicom_has_them_whatever_the_flip_and_the_table(tmp_path):
    random = np.random.default_rng(0)
    directions = random.normal(size=(3, 12))
    np.savetxt(tmp_path / "bvec", np.c_[np.zeros(3), directions / np.linalg.norm(directions, axis=0)])
    np.savetxt(tmp_path / "bval", [[0] + [1000] * 12])
    volumes = [PIXELS, *(PIXELS * random.uniform(0.2, 0.6, (12, 4, 3))).astype(np.float32)]
    config, maps = parse_config('[diffusion]\nbvals = "bval"\nbvecs = "bvec"\nslices = 1', tmp_path), []
    for x, z in ((1, 0), (-1, 30)):
        table = f"<relativeTablePosition><z>{z}</z></relativeTablePosition></measurementInformation>"
        xml = header_xml().replace("<encoding>", f"<measurementInformation>{table}<encoding>")
        images = [raw(volume[::x], ImageRowDir=x * READ, ImageColumnDir=PHASE) for volume in volumes]
        body = b"".join(b"\xfe\x03" + b"".join(image.pieces()) for image in images)
        (tmp_path / "raw.mrd").write_bytes(message(3, xml) + body + b"\4\0")
        replay(tmp_path / "raw.mrd", config, tmp_path / str(z), quiet=True)
        maps.append(nibabel.load(tmp_path / str(z) / "gfa.nii.gz"))
    assert np.ptp(maps[0].get_fdata()) > 0.01
    np.testing.assert_allclose(maps[1].get_fdata(), maps[0].get_fdata(), atol=1e-6)
    np.testing.assert_allclose(maps[1].affine, pose(mm=(0, 0, 30)).matrix @ maps[0].affine, atol=1e-4)


def stacked(order, counter, slices=3):
    """From (slice, repetition, contrast): each volume's row and its images' last two counters."""
    stacker, ended = VolumeCollector(counter, slices), []
    for index, repetition, contrast in order:
        counters = {"repetition": repetition, "contrast": contrast}
        image = Image(data=np.ones((2, 2, 1)), frame=STILL, fov_mm=(1, 1, 1), slice=index, counters=counters)
        ended += stacker.add(image, STILL)
    ended += stacker.flush()
    stacks = [each for each in ended if not isinstance(each, Notice)]
    return [(s.row, [tuple(i.counters.values()) for i, _ in s.images.values()]) for s in stacks], notices(
        ended
    )


@pytest.mark.parametrize("counter", [None, "repetition"])
def test_volumes_may_come_slice_by_slice(counter):
    found = stacked([(index, row, 0) for index in range(3) for row in range(4)], counter)
    assert found == ([(row, [(row, 0)] * 3) for row in range(4)], "")


def test_echoes_are_not_mixed_into_a_volume():
    order = [(index, row, echo) for row in range(3) for index in range(3) for echo in range(2)]
    volumes, said = stacked(order, "repetition")
    assert volumes == [(row, [(row, 0)] * 3) for row in range(3)]
    assert "several contrasts" in said
    assert "contrast counter starts again" in stacked(order, None)[1]
    assert "differ in their contrast" in stacked(order, "repetition", None)[1]
