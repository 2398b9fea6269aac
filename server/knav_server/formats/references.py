"""Saved references on disk: NumPy archives, without pickles."""

import zipfile
from pathlib import Path

import numpy as np

from knav.errors import InputError
from knav.geometry import Pose
from knav.motion.navigator import is_on_sphere
from knav.stream import SavedReference
from knav_server.system.files import whole

FORMAT_VERSION = 1


def save_reference(path: Path, reference: SavedReference) -> None:
    """Write the file whole, or not at all."""
    with whole(path) as partial, partial.open("wb") as file:
        np.savez(
            file,
            format_version=FORMAT_VERSION,
            data=reference.data,
            k_per_mm=reference.k_per_mm,
            sample_time_s=reference.sample_time_s,
            frame=reference.frame.matrix,
            whitening=reference.whitening,
        )


def load_reference(path: Path) -> SavedReference:
    """Read a reference that `save_reference` wrote. Raises InputError."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            if (version := int(archive["format_version"])) > FORMAT_VERSION:
                raise InputError(f"{path}: has format version {version}, which needs a later knav")
            arrays = [archive[name] for name in ("data", "k_per_mm", "sample_time_s", "frame", "whitening")]
        data, k_per_mm, time_s, frame, whitening = arrays
        coils, samples = data.shape
        shapes = [array.shape for array in arrays[1:]] == [(samples, 3), (samples,), (4, 4), (coils, coils)]
        if not (shapes and all(np.isfinite(a).all() and a.size for a in arrays) and is_on_sphere(k_per_mm)):
            raise ValueError
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path}: is damaged, or is not a reference.npz that knav wrote") from None
    return SavedReference(
        data=data.astype(np.complex64),
        k_per_mm=k_per_mm,
        sample_time_s=time_s,
        frame=Pose(frame[:3, :3].copy(), frame[:3, 3].copy()),
        whitening=whitening,
    )
