"""The kz of a stack whose trajectories have only two columns, and the partitions of one without counters."""

from collections import defaultdict

import numpy as np

from knav.arrays import Array
from knav.stream import Encoding

_MAX_KNOWN = 4096


class Stacks:
    """Adds kz to trajectories. Each result is kept, as gadgets recognise the same array at no cost."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int], tuple[Array, Array]] = {}
        self._have_kz: set[Encoding] = set()
        self._planes: defaultdict[tuple[int, int], dict[float, int]] = defaultdict(dict)

    def partition_at(self, kz: float, encoding: int, index: int) -> int:
        """The partition of a readout whose counter is 0. If a slab's counter counts, only one kz has that."""
        planes = self._planes[encoding, index]
        return planes.setdefault(kz, len(planes))

    def with_kz(self, k_per_m: Array, partition: int, encoding: Encoding) -> Array:
        """Partitions are 1/FOV apart. Where the others have their own kz, one without lies at 0."""
        if k_per_m.shape[1] == 3:
            self._have_kz.add(encoding)
        if k_per_m.shape[1] != 2 or not (encoding.fov_mm and encoding.fov_mm[2] and encoding.partitions):
            return k_per_m
        if (key := (id(k_per_m), partition)) not in self._known:
            if len(self._known) == _MAX_KNOWN:
                self._known.clear()
            # Many writers leave the centre at 0.
            steps = partition - (encoding.central_partition or encoding.partitions // 2)
            kz = 0.0 if encoding in self._have_kz else 1000 * steps / encoding.fov_mm[2]
            self._known[key] = k_per_m, np.column_stack([k_per_m, np.full(len(k_per_m), kz)])
        return self._known[key][1]
