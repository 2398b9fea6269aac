"""Replay a raw file, open a scan's results, or read a file's readouts.

These names, `client` and `gadgetron` are public. The rest are the edges of knav, in which data go from
`sources` through `intake` and the `stages` to `outlets` and `monitor`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from knav_server.results.arrays import Images, Poses, Results, Signals
    from knav_server.sources.library import Readouts, open_results, read_readouts, replay

__all__ = ["Images", "Poses", "Readouts", "Results", "Signals", "open_results", "read_readouts", "replay"]
_ARRAYS = ("Images", "Poses", "Results", "Signals")


def __getattr__(name: str) -> Any:
    """Imported when they are first used, so that neither `knav --help` nor the client need load NumPy."""
    if name not in __all__:
        raise AttributeError(f"module 'knav_server' has no attribute {name!r}")
    home = "results.arrays" if name in _ARRAYS else "sources.library"
    return getattr(import_module(f"knav_server.{home}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
