"""Events that are both configured and sent, and count once."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from knav.clean.settings import Event
from knav.text import folded

_NEAR_S = 0.2
"""A stimulus program's times differ from its plan by up to this much. This is heuristic."""


class ConfiguredEvents:
    """Tells which sent events only announce a configured one, as when a recording gets its own events.tsv."""

    def __init__(self, events: Iterable[Event]) -> None:
        by_type = defaultdict(list)
        for event in events:
            by_type[folded(event.trial_type)].append((event.onset, max(_NEAR_S, event.duration / 2)))
        self._by_type = {name: np.transpose(rows) for name, rows in by_type.items()}

    def lag_s(self, trial_type: str, onset_s: float) -> float | None:
        """Return how long after the configured event that it repeats an event comes, or None if it is new.

        It repeats one of its trial type that begins within half of that one's duration, or within `_NEAR_S`.
        """
        if (name := folded(trial_type)) not in self._by_type:
            return None
        onsets_s, within_s = self._by_type[name]
        lags_s = (onset_s - onsets_s)[np.abs(onset_s - onsets_s) <= within_s]
        return float(lags_s[np.abs(lags_s).argmin()]) if len(lags_s) else None
