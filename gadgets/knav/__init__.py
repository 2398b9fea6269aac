"""Head pose and region signals from raw MRI k-space.

The names below are the public interface, with those that the subpackages export; deeper modules may change.
"""

from importlib.metadata import version

from knav.chain import Chain, Gadget
from knav.errors import InputError
from knav.geometry import Pose
from knav.stream import (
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
)
from knav.volume import Volume

__version__ = version("knav")
__all__ = [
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
    "Volume",
]
