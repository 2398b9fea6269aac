"""ITK's transform files, which ANTs, fMRIPrep and 3D Slicer write: text, MATLAB 4 or HDF5, all in LPS.

Each holds a list of a class's name, its parameters and its fixed parameters.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from scipy.io import loadmat, whosmat
from scipy.spatial.transform import Rotation

from knav.anatomy.warps import Composite, DisplacementField, Warp
from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.transforms.step import UNKNOWN, checked_affine, checked_vectors, numbers
from knav_server.system.memory import require_memory


class _Part(NamedTuple):
    name: str
    parameters: Array
    fixed: Array


def from_text(text: str) -> Warp:
    """Read a `.txt` or `.tfm` file."""
    parts: list[_Part] = []
    for count, line in enumerate(text.split("\n"), 1):
        key, _, value = (each.strip() for each in line.partition("#")[0].partition(":"))
        if key == "Transform":
            parts.append(_Part(value, np.empty(0), np.empty(0)))
        elif parts and key == "Parameters":
            parts[-1] = parts[-1]._replace(parameters=numbers(value.split()))
        elif parts and key == "FixedParameters":
            parts[-1] = parts[-1]._replace(fixed=numbers(value.split()))
        elif key:
            raise InputError(f"line {count} begins with {key!r:.40}, which is no key of an ITK transform")
    return _whole(parts)


def from_matlab(path: Path) -> Warp:
    """Read a binary `.mat` file, which has two variables for each transform."""
    with _damage():
        names = [name for name, *_ in whosmat(path, appendmat=False)]
        arrays = loadmat(path, appendmat=False)
        parts = [_Part(name, arrays[name].ravel(), arrays["fixed"].ravel()) for name in names[::2]]
    if len(parts) > 1 or names[0].startswith("Composite"):
        raise InputError("holds several transforms, which ITK's .mat does not keep apart; save them as .h5")
    return _whole(parts)


def from_hdf5(path: Path) -> Warp:
    """Read an `.h5` file."""

    def values(group: h5py.Group, what: str) -> Array:
        stored = group.get(f"Transform{what}", group.get(f"Tranform{what}", ()))  # as ITK 4 spelt it
        require_memory(24 * len(stored), "its field")
        return np.ravel(stored[:])

    with _damage(), h5py.File(path) as file:
        if "TransformGroup" not in file:
            raise InputError(f"{UNKNOWN}: it is HDF5 without ITK's TransformGroup")
        groups = [file["TransformGroup"][key] for key in sorted(file["TransformGroup"], key=int)]
        names = [np.ravel(group["TransformType"][()])[0].decode() for group in groups]
        parts = [
            _Part(name, values(group, "Parameters"), values(group, "FixedParameters"))
            for name, group in zip(names, groups, strict=True)
        ]
    return _whole(parts)


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # h5py and SciPy raise many kinds
        raise InputError(f"is a damaged transform of ITK's ({error!s:.100})") from None


def _whole(parts: list[_Part]) -> Warp:
    if parts and parts[0].name.startswith("CompositeTransform_"):
        parts = parts[1:]
    elif len(parts) > 1:
        raise InputError(f"holds a series of {len(parts)} transforms of ITK's, and no composite of them")
    if not parts:
        raise InputError("is an empty file of ITK's: it holds no transform")
    warps = [_warp(part) for part in reversed(parts)]  # ITK applies the last of a composite first
    return warps[0] if len(warps) == 1 else Composite(warps)


def _warp(part: _Part) -> Warp:
    named = re.fullmatch(r"(\w+)_(?:float|double)_3_3", part.name)
    kind = named[1] if named else ""
    if kind.endswith("DisplacementFieldTransform") or kind == "BSplineTransform":
        return _field(part, is_spline=kind == "BSplineTransform")
    if kind not in _LINEAR:
        raise InputError(
            f"holds ITK's {part.name:.80}, which is not read; if it is 3-D, write it as a displacement field "
            "with antsApplyTransforms -o [field.nii.gz,1]"
        )
    return checked_affine(_matrix(kind, part.parameters.astype(float), part.fixed.astype(float)))


def _field(part: _Part, *, is_spline: bool) -> Warp:
    if len(part.fixed) != 18 or not np.isfinite(part.fixed).all():
        raise InputError(f"its {part.name} has no grid in its fixed parameters")
    size, origin_mm, spacing_mm, direction = np.split(part.fixed.astype(float), [3, 6, 9])
    affine, shape = np.eye(4), [max(int(count), 0) for count in size[::-1]]
    affine[:3, :3], affine[:3, 3] = direction.reshape(3, 3) * spacing_mm, origin_mm
    if len(part.parameters) != 3 * math.prod(shape):
        raise InputError(f"its {part.name} has {len(part.parameters)} parameters, which do not fill its grid")
    if len(part.parameters) and not np.linalg.det(affine):
        raise InputError(f"its {part.name} has a singular grid")
    values = part.parameters
    vectors = values.reshape(3, *shape).transpose(0, 3, 2, 1) if is_spline else values.reshape(*shape, 3).T
    return DisplacementField(checked_vectors(vectors), affine, order=3 if is_spline else 1)


def _matrix(kind: str, parameters: Array, fixed: Array) -> Array:
    """Return the 4 × 4 matrix of x ↦ A (x − centre) + centre + translation."""
    layout, linear = _LINEAR[kind]
    if len(parameters) != len(layout):
        raise InputError(f"its {kind} has {len(parameters)} parameters, where {len(layout)} are needed")
    if not np.isfinite([*parameters, *fixed]).all():
        raise InputError("holds NaN or infinity")
    own, centre, translation = (parameters[[each == letter for each in layout]] for letter in "act")
    if not len(centre) and "a" in layout and len(centre := fixed[:3]) < 3:
        raise InputError(f"its {kind} lacks the centre, in its fixed parameters")
    if "Euler" in kind:
        own = np.append(own, fixed[3:4].any())
    matrix = np.eye(4)
    with _damage():
        matrix[:3, :3] = linear(own)
    if len(translation):
        matrix[:3, 3] += translation
    if len(centre):
        matrix[:3, 3] += centre - matrix[:3, :3] @ centre
    return matrix


def _euler(own: Array) -> Array:
    x, y, z, is_zyx = own
    turn = Rotation.from_euler("ZYX", [z, y, x]) if is_zyx else Rotation.from_euler("ZXY", [z, x, y])
    return np.asarray(turn.as_matrix())


def _versor(own: Array) -> Array:
    """Return the rotation of a unit quaternion, of which the first three values are the vector part."""
    return np.asarray(Rotation.from_quat([*own[:3], math.sqrt(max(1 - own[:3] @ own[:3], 0))]).as_matrix())


def _scale_skew_versor(own: Array) -> Array:
    """Add scales and any skews to the rotation, as ITK does in place of multiplying them."""
    matrix = _versor(own) + np.diag(own[3:6] - 1)
    if len(own) > 6:
        matrix[~np.eye(3, dtype=bool)] += own[6:]
    return np.asarray(matrix)


def _composed_scale_skew_versor(own: Array) -> Array:
    skew = np.eye(3)
    skew[np.triu_indices(3, 1)] = own[6:]
    return np.asarray(_versor(own) @ np.diag(own[3:6]) @ skew)


def _rows(own: Array) -> Array:
    return own.reshape(3, 3)


_LINEAR: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "IdentityTransform": ("", lambda _: np.eye(3)),
    "TranslationTransform": ("ttt", lambda _: np.eye(3)),
    "ScaleTransform": ("aaa", np.diag),
    "ScaleLogarithmicTransform": ("aaa", lambda own: np.diag(np.exp(own))),
    "AffineTransform": ("aaaaaaaaattt", _rows),
    "MatrixOffsetTransformBase": ("aaaaaaaaattt", _rows),
    "Rigid3DTransform": ("aaaaaaaaattt", _rows),
    "ScalableAffineTransform": ("aaaaaaaaattt", _rows),
    "FixedCenterOfRotationAffineTransform": ("aaaaaaaaattt", _rows),
    "CenteredAffineTransform": ("aaaaaaaaacccttt", _rows),
    "Euler3DTransform": ("aaattt", _euler),
    "CenteredEuler3DTransform": ("aaacccttt", _euler),
    "QuaternionRigidTransform": ("aaaattt", lambda own: Rotation.from_quat(own).as_matrix()),
    "VersorTransform": ("aaa", _versor),
    "VersorRigid3DTransform": ("aaattt", _versor),
    "Similarity3DTransform": ("aaattta", lambda own: _versor(own) * own[3]),
    "ScaleVersor3DTransform": ("aaatttaaa", _scale_skew_versor),
    "ScaleSkewVersor3DTransform": ("aaatttaaaaaaaaa", _scale_skew_versor),
    "ComposeScaleSkewVersor3DTransform": ("aaatttaaaaaa", _composed_scale_skew_versor),
}
"""For each class, which parameters give A, the centre and the translation; and how A follows from its own."""
