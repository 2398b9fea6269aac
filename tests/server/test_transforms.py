"""Other tools' transforms: what each declares, where it takes a point, and how it is checked."""

import gzip
import json

import h5py
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine
from nitransforms.io import fsl
from scipy.io import savemat

from knav.errors import InputError
from knav_server.commands.simulate.rehearsal import save_subject
from knav_server.config import parse_config
from knav_server.formats.nifti import LPS_TO_RAS
from knav_server.formats.transforms import composed, load_step
from knav_server.stages.anatomy.files import template_map
from knav_server.stages.anatomy.spaces import space_notices
from support import pose

POINTS = np.random.default_rng(0).uniform(-25, 25, (30, 3))
PULL = pose((9, -3, 4), (2, -19, 12)).matrix @ np.diag([0.92, 0.95, 1.04, 1])
"""From the reference image's LPS to the moving image's."""
PULL_RAS = LPS_TO_RAS @ PULL @ LPS_TO_RAS
GRID = pose((0, 0, 10), (0, 0, 0)).matrix @ nibabel.affines.from_matvec(np.diag([7, 8, 9]), [-77, -84, -81])
SHAPE = (23, 22, 19)
VOXELS_RAS = apply_affine(GRID, np.moveaxis(np.indices(SHAPE), 0, -1))
SAGITTAL = np.array([[0, 0, 4.0, -70], [-3, 0, 0, 90], [0, 5, 0, -80], [0, 0, 0, 1]])


def assert_maps(path, expected, moving=None, reference=None):
    """The file takes POINTS to `expected`, which may be an affine, and its inverse takes them back."""
    expected = apply_affine(expected, POINTS) if expected.shape == (4, 4) else expected
    warp = composed([load_step(path)], moving, reference)
    np.testing.assert_allclose(warp.apply(POINTS), expected, atol=1e-3)
    np.testing.assert_allclose(warp.inverse().apply(expected), POINTS, atol=0.05)


def words(values):
    return " ".join(map(repr, np.ravel(values).tolist()))


def lines(matrix):
    return "".join(words(row) + "\n" for row in matrix)


def write_itk(path, *parts, precision="double"):
    """Each part is a class, its parameters and its fixed ones."""
    parts = [
        (f"{kind}_{precision}_3_3", np.array(own, precision[0]), np.array(fixed, float))
        for kind, own, fixed in parts
    ]
    if path.suffix.lower() == ".h5":
        with h5py.File(path, "w") as file:
            groups = file.create_group("TransformGroup")
            for number, (name, own, fixed) in enumerate(parts):
                group = groups.create_group(str(number))
                group["TransformType"] = np.array([name], h5py.string_dtype())
                if "Composite" not in name:
                    group["TransformParameters"], group["TransformFixedParameters"] = own, fixed
    elif path.suffix.lower() == ".mat":
        with path.open("wb") as file:
            for name, own, fixed in parts:
                savemat(file, {name: own, "fixed": fixed}, format="4", oned_as="column")
    else:
        blocks = (
            f"Transform: {n}\nParameters: {words(p)}\nFixedParameters: {words(f)}\n" for n, p, f in parts
        )
        path.write_text("#Insight Transform File V1.0\n" + "".join(blocks))
    return path


def affine_part(matrix):
    return "AffineTransform", [*matrix[:3, :3].ravel(), *matrix[:3, 3]], [0, 0, 0]


COMPOSITE = "CompositeTransform", [], []
ANGLES, SHIFT, CENTRE, SCALES = [0.05, -0.1, 0.08], [3, -9, 7], [1, 18, 10], [1.1, 0.9, 1.2]
ROWS = [1.1, 0.1, 0, -0.2, 0.9, 0.05, 0, 0.1, 1]
CLASSES = [
    ("IdentityTransform", [], [], (30.0, -20.0, 40.0)),
    ("TranslationTransform", SHIFT, [], (33.0, -29.0, 47.0)),
    ("ScaleTransform", SCALES, CENTRE, (32.9, -16.2, 46.0)),
    ("ScaleLogarithmicTransform", ANGLES, CENTRE, (31.4869, -16.3838, 42.4986)),
    ("AffineTransform", ROWS + SHIFT, CENTRE, (32.1, -29.5, 43.2)),
    ("MatrixOffsetTransformBase", ROWS + SHIFT, CENTRE, (32.1, -29.5, 43.2)),
    ("CenteredAffineTransform", ROWS + CENTRE + SHIFT, [0, 0, 0], (32.1, -29.5, 43.2)),
    ("Euler3DTransform", ANGLES + SHIFT, CENTRE, (32.9412, -28.3959, 47.8052)),
    ("Euler3DTransform", ANGLES + SHIFT, [*CENTRE, 1], (33.1229, -28.2437, 47.8183)),
    ("CenteredEuler3DTransform", ANGLES + CENTRE + SHIFT, [0, 0, 0], (32.9412, -28.3959, 47.8052)),
    ("QuaternionRigidTransform", [0.1, -0.1, 0.14, 0.98, *SHIFT], CENTRE, (37.4304, -26.0928, 45.912)),
    ("VersorTransform", ANGLES, CENTRE, (29.748, -18.4692, 42.071)),
    ("VersorRigid3DTransform", ANGLES + SHIFT, CENTRE, (32.748, -27.4692, 49.071)),
    ("Similarity3DTransform", [*ANGLES, *SHIFT, 1.1], CENTRE, (35.6228, -31.1161, 52.2781)),
    ("ScaleVersor3DTransform", ANGLES + SHIFT + SCALES, CENTRE, (35.648, -23.6692, 55.071)),
    ("ScaleSkewVersor3DTransform", ANGLES + SHIFT + SCALES + ANGLES * 2, CENTRE, (30.748, -19.8492, 49.131)),
    (
        "ComposeScaleSkewVersor3DTransform",
        ANGLES + SHIFT + SCALES + ANGLES,
        CENTRE,
        (28.195, -22.6753, 54.9028),
    ),
]
"""A class, its parameters and fixed ones, and where SimpleITK 2.6 takes (30, -20, 40) with them."""


@pytest.mark.parametrize(("kind", "own", "fixed", "expected"), CLASSES, ids=[each[0] for each in CLASSES])
def test_each_linear_class_of_itk_is_read_in_each_form(tmp_path, kind, own, fixed, expected):
    for name, precision in (("a.mat", "float"), ("b.MAT", "double"), ("c.tfm", "float"), ("d.H5", "double")):
        warp = load_step(write_itk(tmp_path / name, (kind, own, fixed), precision=precision)).warp
        np.testing.assert_allclose(warp.apply(np.array([[30, -20, 40]]))[0], expected, atol=1e-3)


def itk_grid():
    grid = LPS_TO_RAS @ GRID
    return [*SHAPE, *grid[:3, 3], 7, 8, 9, *(grid[:3, :3] / [7, 8, 9]).ravel()]


def displacements(matrix):
    """Those of an affine in LPS, on GRID, (x, y, z, 3). Linear and cubic splines both reproduce them."""
    return apply_affine(matrix, points := VOXELS_RAS * [-1, -1, 1]) - points


@pytest.mark.parametrize("name", ["a.h5", "a.txt"])
def test_itks_fields_splines_and_composites(tmp_path, name):
    field = "DisplacementFieldTransform", displacements(PULL).transpose(2, 1, 0, 3).ravel(), itk_grid()
    assert_maps(write_itk(tmp_path / name, field), PULL)
    assert_maps(
        write_itk(tmp_path / name, ("BSplineTransform", displacements(PULL).T.ravel(), itk_grid())), PULL
    )
    turns = [pose(np.roll((n, 0, 0), n), (1, n / 3, -1)).matrix for n in range(11)]
    composite = write_itk(tmp_path / name, COMPOSITE, *map(affine_part, turns), field)
    assert_maps(composite, np.linalg.multi_dot([*turns, PULL]))


def test_a_spline_is_cubic(tmp_path):
    coefficients = np.zeros((3, 7, 7, 7))
    coefficients[1, 4, 3, 2] = 27
    grid = [7, 7, 7, 0, 0, 0, 10, 10, 10, *np.eye(3).ravel()]
    warp = load_step(write_itk(tmp_path / "a.h5", ("BSplineTransform", coefficients.ravel(), grid))).warp
    np.testing.assert_allclose(
        warp.apply(np.array([[20, 30, 40], [30, 30, 40]])), [[20, 38, 40], [30, 32, 40]]
    )


def write_field(path, vectors, intent=0, *, axes=5, affine=GRID, extension=None, **header):
    image = nibabel.Nifti1Image(np.float32(vectors[:, :, :, None] if axes == 5 else vectors), affine)
    for key, value in {"intent_code": intent, **header}.items():
        image.header[key] = value
    if extension:
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension(extension, b"about"))
    path.write_bytes((gzip.compress if path.suffix.lower() == ".gz" else bytes)(image.to_bytes()))
    return path


def test_fields_of_one_shape_are_told_apart_by_what_they_declare(tmp_path):
    lps, positions = displacements(PULL), apply_affine(PULL_RAS, VOXELS_RAS)
    assert_maps(write_field(tmp_path / "ants.NII.GZ", lps, 1007), PULL)
    assert_maps(write_field(tmp_path / "ras.Nii", lps * [-1, -1, 1], 1006), PULL)
    assert_maps(write_field(tmp_path / "y_T1.nii", positions), PULL)
    assert_maps(write_field(tmp_path / "utility.nii", positions, 1007, intent_name="Mapping"), PULL)
    positions[:3] = np.nan
    assert_maps(write_field(tmp_path / "segment.nii", positions, descrip="Deformation"), PULL)
    assert_maps(write_field(tmp_path / "afni.nii", lps, extension=4), PULL)


@pytest.fixture
def images(tmp_path):
    """A moving image that is stored sagittally, a reference, and FLIRT's matrix by nitransforms."""
    moving, reference = (nibabel.Nifti1Image(np.zeros(SHAPE, np.uint8), each) for each in (SAGITTAL, GRID))
    moving.to_filename(tmp_path / "moving.nii")
    reference.to_filename(tmp_path / "reference.nii")
    flirt = fsl.FSLLinearTransform.from_ras(PULL_RAS, moving=moving, reference=reference)
    return tmp_path / "moving.nii", tmp_path / "reference.nii", flirt.structarr["parameters"]


SCALED_VOXELS = np.moveaxis(np.indices(SHAPE), 0, -1)[::-1] * [7, 8, 9]
"""FSL's coordinates on GRID, which is right-handed."""


def test_flirts_matrices_in_decimals_and_hexadecimals_and_in_a_chain(tmp_path, images):
    *images, flirt = images
    (path := tmp_path / "a.mat").write_text(lines(flirt))
    assert_maps(path, PULL, *images)
    path.write_text("".join("  ".join(map(float.hex, row)) + "  \n" for row in flirt.tolist()))
    assert_maps(path, PULL, *images)
    first = pose((5, 0, 20), (30, 1, 2)).matrix
    path.write_text(lines(first))
    (tmp_path / "b.mat").write_text(lines(flirt @ np.linalg.inv(first)))
    steps = [load_step(tmp_path / "b.mat"), load_step(path)]
    np.testing.assert_allclose(composed(steps, *images).apply(POINTS), apply_affine(PULL, POINTS), atol=1e-3)
    with pytest.raises(InputError, match="cannot be chained with another tool's"):
        composed([*steps, load_step(write_itk(tmp_path / "c.txt", affine_part(PULL)))], *images)


@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("header", [{"intent": 2006}, {"descrip": "6.0.5"}])
def test_fnirts_fields_need_no_reference(tmp_path, images, is_absolute, header):
    moving, _, flirt = images
    vectors = apply_affine(np.linalg.inv(flirt), SCALED_VOXELS) - SCALED_VOXELS * (not is_absolute)
    assert_maps(write_field(tmp_path / "warp.nii.gz", vectors, axes=4, **header), PULL, moving)


def test_fnirts_coefficients_as_feat_writes_them(tmp_path, images):
    *images, flirt = images
    start = pose((2, 1, -3), (4, -2, 1)).matrix @ flirt
    knots_mm = (np.moveaxis(np.indices((15, 11, 13)), 0, -1) - 1) * [14, 24, 18]
    rest = apply_affine(np.linalg.inv(flirt), knots_mm) - apply_affine(np.linalg.inv(start), knots_mm)
    sizes = {"pixdim": [1, 2, 3, 2, 1, 1, 1, 1], "intent_p1": 7, "intent_p2": 8, "intent_p3": 9}
    path = write_field(tmp_path / "highres2standard_warp.nii.gz", rest, 2007, axes=4, affine=start, **sizes)
    assert_maps(path, PULL, *images)


def lta(kind, matrix, valid=1):
    text = f"# by mri_coreg\ntype      = {kind} # a kind\nnxforms   = 1\nmean = 0 0 0\nsigma = 1\n1 4 4\n"
    text += lines(matrix)
    for side, affine in (("src", SAGITTAL), ("dst", GRID)):
        header = nibabel.MGHImage(np.zeros(SHAPE, np.uint8), affine).header
        keys = dict(zip(("xras", "yras", "zras"), header["Mdc"], strict=True))
        keys |= {"valid": valid, "volume": SHAPE, "voxelsize": header["delta"], "cras": header["Pxyz_c"]}
        text += f"{side} volume info\n" + "".join(f"{key} = {words(value)}\n" for key, value in keys.items())
    return text


def xfm(matrix, more=""):
    head = "MNI Transform File\n% by avi2talxfm\n\nTransform_Type = Linear;\n"
    return f"{head}{more}Linear_Transform =\n{lines(matrix[:3])};"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("ras.lta", lta(1, np.linalg.inv(PULL_RAS))),
        ("voxels.LTA", lta(0, np.linalg.inv(PULL_RAS @ GRID) @ SAGITTAL)),
        ("talairach.xfm", xfm(np.linalg.inv(PULL_RAS))),
        ("inverted.xfm", xfm(PULL_RAS, "Invert_Flag = True;\n")),
        ("a.aff12.1D", words(PULL[:3])),
        ("a.1D", f"# 3dAllineate matrices (DICOM-to-DICOM, row-by-row):\n{words(PULL[:3])}\n"),
    ],
    ids=lambda value: value[:13],
)
def test_the_matrices_of_freesurfer_and_afni(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert_maps(tmp_path / name, PULL)


def test_afnis_coordinates_do_not_serve_an_oblique_image(tmp_path, images):
    (path := tmp_path / "a.aff12.1D").write_text(words(PULL[:3]))
    assert_maps(path, PULL, images[0])
    with pytest.raises(InputError, match=r"reference\.nii is oblique"):
        composed([load_step(path)], *images[:2])


def text_file(text):
    return lambda path: path.write_text(text)


def itk_file(*parts):
    return lambda path: write_itk(path, *parts)


def field_file(intent=0, vectors=None, **keys):
    return lambda path: write_field(path, displacements(PULL) if vectors is None else vectors, intent, **keys)


REFUSED = [
    ("none.mat", text_file(""), "is empty"),
    ("none.nii.gz", text_file(""), "is empty"),
    ("blank.txt", text_file("\n# nothing\n"), "is empty"),
    ("bare.tfm", itk_file(), "holds no transform"),
    ("bare.h5", itk_file(), "holds no transform"),
    ("composite.h5", itk_file(COMPOSITE), "holds no transform"),
    ("zero.nii", field_file(1007, np.zeros((4, 4, 4, 3))), "is an empty field"),
    ("y_nan.nii", field_file(0, np.full((4, 4, 4, 3), np.nan)), "is an empty field"),
    ("series.txt", itk_file(*[affine_part(PULL)] * 3), "a series of 3 transforms"),
    ("series.mat", itk_file(*[affine_part(PULL)] * 2), "holds several transforms"),
    ("velocity.h5", itk_file(("TimeVaryingVelocityFieldTransform", [1], [1])), "ITK's TimeVaryingVelocity"),
    ("short.txt", itk_file(("AffineTransform", ROWS, CENTRE)), "has 9 parameters, where 12"),
    ("centre.txt", itk_file(("AffineTransform", ROWS + SHIFT, [])), "lacks the centre"),
    ("mirror.txt", itk_file(affine_part(np.diag([-1, 1, 1, 1]))), "mirrors the head"),
    ("other.h5", lambda path: h5py.File(path, "w").close(), "without ITK's TransformGroup"),
    ("T1_sn.mat", lambda path: savemat(path, {"Affine": np.eye(4)}), "SPM's _sn.mat and _seg8.mat"),
    ("u_T1.nii", field_file(descrip="Flow Field"), "flow field of SPM's"),
    ("y_small.nii", field_file(), "does not hold the positions"),
    ("positions.nii", field_file(1007, VOXELS_RAS), "declares displacements, but holds positions"),
    ("five.nii", field_file(), "does not declare its convention"),
    ("four.nii", field_file(axes=4), "does not declare its convention"),
    ("cosines.nii", field_file(2008, axes=4), "cosines; make a field with fnirtfileutils"),
    ("quadratic.nii", field_file(2009, axes=4), "quadratic splines; make a field"),
    ("topup.nii", field_file(2016, axes=4), "topup"),
    ("niftyreg.nii", field_file(1007, intent_name="NREG_TRANS"), "NiftyReg"),
    ("synthmorph.nii", field_file(1006, extension=14), "warp of FreeSurfer's"),
    ("talairach.M3Z", text_file("?"), "morph of FreeSurfer's"),
    ("register.dat", text_file(f"bert\n3.0\n3.0\n0.15\n{lines(PULL)}round\n"), "FreeSurfer's register.dat"),
    ("surface.lta", text_file(lta(14, PULL)), "of type 14"),
    ("invalid.lta", text_file(lta(0, PULL, valid=0)), "lacks a valid src volume info"),
    ("grid.xfm", text_file(xfm(PULL) + "\nTransform_Type = Grid_Transform;"), "Linear and Grid_Transform"),
    ("param.1D", text_file(words(PULL[:3])), "table of AFNI's"),
    ("motion.aff12.1D", text_file(lines([PULL[:3]] * 2)), "holds 24 values"),
    ("WARP+tlrc.HEAD", text_file("?"), "dataset of AFNI's"),
    ("elastix.txt", text_file('(Transform "EulerTransform")'), "elastix"),
    ("transposed.mat", text_file(lines(PULL.T)), "last row is not 0 0 0 1"),
    ("three.mat", text_file(lines(PULL[:3])), "declares no format"),
]


@pytest.mark.parametrize(("name", "write", "cause"), REFUSED, ids=[each[0] for each in REFUSED])
def test_what_is_empty_or_not_read_is_refused_by_name(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(InputError, match=cause) as caught:
        load_step(tmp_path / name)
    assert str(caught.value).count(str(tmp_path / name)) == 1


BEND = pose((1, 0, -1), (1, -1, 0.5)).matrix
AFFINE, WARP, INVERSE_WARP = "s_0GenericAffine.mat", "s_1Warp.nii.gz", "s_1InverseWarp.nii.gz"


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """A template with its brain where MNI's is, a subject at PULL from it, and files that relate them."""
    save_subject(folder := tmp_path_factory.mktemp("registered"))
    head = nibabel.load(folder / "T1.nii.gz")
    data = head.get_fdata(dtype=np.float32)
    affine = nibabel.affines.from_matvec(np.eye(3), [5, -1, -3]) @ head.affine
    nibabel.Nifti1Image(data, affine).to_filename(folder / "template.nii")
    nibabel.Nifti1Image(data, PULL_RAS @ affine).to_filename(folder / "subject.nii")
    nibabel.Nifti1Image(np.ones_like(data), affine).to_filename(folder / "blank.nii")
    for name in (AFFINE, "renamed.mat"):
        write_itk(folder / name, affine_part(PULL @ np.linalg.inv(BEND)))
    write_field(folder / WARP, displacements(BEND), 1007)
    for name in (INVERSE_WARP, "back.nii.gz"):
        write_field(folder / name, displacements(np.linalg.inv(BEND)), 1007)
    write_field(folder / "y_T1.nii", apply_affine(PULL_RAS, VOXELS_RAS), descrip="Deformation")
    write_field(folder / "folded.nii", 40 * np.sin(VOXELS_RAS / 6), 1007)
    write_itk(folder / "near.mat", affine_part(PULL @ pose((0, 0, 0), (8, 0, 0)).matrix))
    write_itk(folder / "another.mat", affine_part(PULL @ pose((0, 0, 0), (18, 0, -9)).matrix))
    return folder


def inverted(name):
    return f"[{name},1]"


def configured(folder, template, **keys):
    keys |= {"image": "subject.nii"} | ({"template": template} if template else {})
    table = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    return parse_config(f"[anatomy]\n{table}", folder)


@pytest.mark.parametrize(
    "keys",
    [
        {"to_template": [WARP, AFFINE]},
        {"from_template": [inverted(AFFINE), INVERSE_WARP]},
        {"from_template": [inverted(AFFINE), inverted(WARP)]},
        {"to_template": [WARP, f"[ {AFFINE}, 0 ]"]},
        {"to_template": "y_T1.nii"},
        {"from_template": inverted("y_T1.nii")},
    ],
)
def test_a_registration_serves_in_either_direction_without_a_notice(subject, keys):
    warp, notices = template_map(configured(subject, "template.nii", **keys).anatomy)
    np.testing.assert_allclose(warp.apply(POINTS), apply_affine(PULL, POINTS), atol=0.05)
    assert not notices


@pytest.mark.parametrize(
    ("template", "keys", "cause"),
    [
        (None, {"from_template": [AFFINE, INVERSE_WARP]}, "beside an InverseWarp it must be inverted"),
        (None, {"to_template": [AFFINE, WARP]}, "takes them in the other order"),
        (None, {"from_template": [INVERSE_WARP, inverted(AFFINE)]}, "takes them in the other order"),
        (None, {"from_template": [inverted(AFFINE), WARP]}, "in opposite directions"),
        (None, {"from_template": "y_T1.nii"}, "the other way, by its header; give it as anatomy.to_template"),
        (None, {"from_template": [WARP, AFFINE]}, "mm from the subject's.* give it as anatomy.to_template"),
        (None, {"to_template": "folded.nii"}, "folds the brain"),
        ("template.nii", {"from_template": ["renamed.mat", "back.nii.gz"]}, r"as ..renamed\.mat,1"),
        ("template.nii", {"to_template": "another.mat"}, "brain 19 mm from the subject's; check that it is"),
    ],
)
def test_a_misused_registration_is_refused(subject, template, keys, cause):
    with pytest.raises(InputError, match=cause):
        configured(subject, template, **keys)


@pytest.mark.parametrize(
    ("template", "given", "notice"),
    [
        ("template.nii", "near.mat", "warning: anatomy.to_template puts the template's brain 7 mm from"),
        (None, "another.mat", "mm from the subject's, if the template is MNI's"),
        (None, WARP, f"without the {AFFINE} that ANTs wrote beside it"),
        (None, "renamed.mat", "is checked only roughly"),
        ("blank.nii", "renamed.mat", "does not serve to check anatomy.to_template"),
    ],
)
def test_a_doubtful_registration_gets_a_notice(subject, template, given, notice):
    assert notice in "\n".join(space_notices(configured(subject, template, to_template=given)))
