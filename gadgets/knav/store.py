"""Tables that a trajectory decides: made once, and kept for later scans."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from knav.arrays import Array

Tables = dict[str, Array]
_MOST_BYTES = 128 << 20


class Store(Protocol):
    """Somewhere that outlasts the process."""

    def get(self, key: str) -> Tables | None: ...

    def put(self, key: str, tables: Tables) -> None: ...


_recent: OrderedDict[str, Tables] = OrderedDict()
_lock = threading.Lock()
_store: Store | None = None


def use_store(store: Store | None) -> None:
    global _store
    with _lock:
        _store = store
        _recent.clear()


def stored(name: str, inputs: Sequence[ArrayLike], make: Callable[[], Tables]) -> Tables:
    """What `make` gives, which must depend on `inputs` alone: no result may show whether it was kept."""
    digest = hashlib.sha256()
    for array in map(np.ascontiguousarray, inputs):
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    key = f"{name}-{digest.hexdigest()[:32]}"
    tables = _recent.get(key) or (_store.get(key) if _store else None)
    if tables is None:
        tables = make()
        if _store:
            _store.put(key, tables)
    with _lock:
        _recent[key] = tables
        _recent.move_to_end(key)
        while sum(array.nbytes for kept in _recent.values() for array in kept.values()) > _MOST_BYTES:
            _recent.popitem(last=False)
    return tables
