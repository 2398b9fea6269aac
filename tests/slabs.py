"""A small Cartesian slab with a navigator before each partition, from closed-form k-space."""

import numpy as np

from support import OBLIQUE, acquisition, blobs, header_xml, navigator, signal

SHAPE, FOV_MM = (16, 16, 8), (200, 200, 200)
_STEP_2 = "<kspace_encoding_step_2><minimum>0</minimum><maximum>7</maximum></kspace_encoding_step_2>"
XML = (
    header_xml(FOV_MM, SHAPE, interleaves=16)
    .replace(">other<", ">cartesian<")
    .replace("<slice>", f"{_STEP_2}<slice>")
)


def navigated(head):
    return [acquisition(r.data, r.k_per_m, OBLIQUE, [23], {"segment": r.segment}) for r in navigator(head)]


def slab(shots, *, conjugate=False, units=None):
    """Each shot is a partition and the head's pose, after a navigator. Lines have a `traj` with `units`."""
    items = []
    for partition, head in shots:
        items += navigated(head)
        for line in range(SHAPE[1]):
            steps = np.column_stack(np.broadcast_arrays(np.arange(-8, 8), line - 8, partition - 4))
            idx = {"kspace_encode_step_1": line, "kspace_encode_step_2": partition}
            data = signal(blobs, 1000 * steps / FOV_MM, head, OBLIQUE)
            items.append(acquisition(data, 1000 * steps / FOV_MM if units else None, OBLIQUE, (), idx))
    for counter, item in enumerate(items, 1):
        item.scan_counter, item.acquisition_time_stamp, item.sample_time_us = counter, 4 * counter, 8
        item.data[:] = item.data.conj() if conjugate else item.data
        item.traj[:] *= np.divide(FOV_MM, SHAPE) / 1000 if units == "cycles_per_pixel" else 1
    return items
