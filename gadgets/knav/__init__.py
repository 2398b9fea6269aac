"""Head pose and region signals from raw MRI k-space.

The names below are the public interface, with those that the subpackages export; deeper modules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from knav.chain import Chain, Gadget
    from knav.errors import InputError
    from knav.geometry import Pose
    from knav.stream import (
        AnatomyResult,
        CleanResult,
        DiffusionResult,
        Encoding,
        FieldResult,
        Header,
        Image,
        Notice,
        PoseResult,
        Readout,
        Record,
        Result,
        RoiResult,
        SavedReference,
        ScoutResult,
        Stimulus,
        Trigger,
    )
    from knav.volume import Volume

    __version__: str

__all__ = [
    "AnatomyResult",
    "Chain",
    "CleanResult",
    "DiffusionResult",
    "Encoding",
    "FieldResult",
    "Gadget",
    "Header",
    "Image",
    "InputError",
    "Notice",
    "Pose",
    "PoseResult",
    "Readout",
    "Record",
    "Result",
    "RoiResult",
    "SavedReference",
    "ScoutResult",
    "Stimulus",
    "Trigger",
    "Volume",
]
_HOMES = {"Chain": "chain", "Gadget": "chain", "InputError": "errors", "Pose": "geometry", "Volume": "volume"}


def __getattr__(name: str) -> Any:
    """Imported when they are first used, so that `knav --help` need not load NumPy."""
    if name == "__version__":
        globals()[name] = import_module("importlib.metadata").version("knav")
    elif name in __all__:
        globals()[name] = getattr(import_module(f"knav.{_HOMES.get(name, 'stream')}"), name)
    else:
        raise AttributeError(f"module 'knav' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
