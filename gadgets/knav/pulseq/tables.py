"""The tables of a Pulseq sequence, in seconds and in the layout of format 1.5, whatever they came from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from knav.arrays import Array

Rows = dict[int, tuple[Any, ...]]
"""The rows of a library, by their ids."""


@dataclass(eq=False)
class SequenceTables:
    """A sequence's blocks and libraries of events. A value that an older format leaves out is NaN."""

    version: tuple[int, ...] = (1, 5, 0)
    definitions: dict[str, list[str]] = field(default_factory=dict)
    gradient_raster_s: float = 1e-5
    rf_raster_s: float = 1e-6
    block_raster_s: float = 1e-5
    blocks: Array = field(default_factory=lambda: np.empty((0, 6), int))
    """The ids of each block's RF pulse, three gradients, ADC event and first extension."""
    durations_s: Array = field(default_factory=lambda: np.empty(0))
    has_implicit_durations: bool = False
    """Whether a block outlasts its duration if its events do, as before format 1.4."""
    rf: Rows = field(default_factory=dict)
    """A row has the amplitude, three shapes, centre, delay, four offsets and use.

    The shapes are of magnitude, phase and time, and the offsets in ppm, rad/MHz, Hz and rad.
    """
    gradients: Rows = field(default_factory=dict)
    """A row has the amplitude, first and last value, shape, time shape and delay."""
    trapezoids: Rows = field(default_factory=dict)
    """A row has the amplitude, rise, flat top, fall and delay."""
    adc: Rows = field(default_factory=dict)
    """A row has the samples; dwell time; delay; ppm, rad/MHz, Hz and rad; and phase shape."""
    delays: Rows = field(default_factory=dict)
    """The least durations of blocks, which only formats before 1.4 have."""
    links: Rows = field(default_factory=dict)
    """The lists of extensions: type, id within that type, next link."""
    extensions: dict[int, tuple[str, Rows]] = field(default_factory=dict)
    """The name and the rows of each extension, by its type."""
    shapes: dict[int, tuple[int, Array]] = field(default_factory=dict)
    """The number of samples, and what is stored for them."""
    always_compressed: bool = False
    notices: list[str] = field(default_factory=list)


def tables_of(sequence: Any) -> SequenceTables:
    """Return the tables of a `pypulseq.Sequence`."""
    import pypulseq

    names, gradients = pypulseq.get_supported_labels(), sequence.grad_library

    def labels(library: Any) -> Rows:
        return {i: (value, names[int(name) - 1]) for i, (value, name) in library.data.items()}

    extensions = {
        "LABELSET": labels(sequence.label_set_library),
        "LABELINC": labels(sequence.label_inc_library),
        "TRIGGERS": sequence.trigger_library.data,
        "DELAYS": sequence.soft_delay_library.data,
    }
    return SequenceTables(
        definitions={key: list(map(str, np.ravel(value))) for key, value in sequence.definitions.items()},
        gradient_raster_s=sequence.grad_raster_time,
        rf_raster_s=sequence.rf_raster_time,
        blocks=np.array(list(sequence.block_events.values()), int).reshape(-1, 7)[:, 1:],
        durations_s=np.array([sequence.block_durations[number] for number in sequence.block_events], float),
        rf={i: (*row, sequence.rf_library.type.get(i, "u")) for i, row in sequence.rf_library.data.items()},
        gradients={i: row for i, row in gradients.data.items() if gradients.type[i] != "t"},
        trapezoids={i: row for i, row in gradients.data.items() if gradients.type[i] == "t"},
        adc={i: tuple(row[:8]) for i, row in sequence.adc_library.data.items()},
        links=sequence.extensions_library.data,
        extensions={
            number: (name, extensions.get(name, {}))
            for number, name in zip(
                sequence.extension_numeric_idx, sequence.extension_string_idx, strict=True
            )
        },
        shapes={
            i: (int(row[0]), np.asarray(row[1:], float)) for i, row in sequence.shape_library.data.items()
        },
    )
