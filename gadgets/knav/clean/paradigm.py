"""The response that a task's events are expected to give."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammainc

from knav.arrays import Array
from knav.clean.settings import Event

_LASTS_S = 32.0
_BRIEFEST_S = 0.1
_MOST_CONDITIONS = 16
_AT_REST = 0.1  # of the largest response


class Paradigm:
    """Each trial type's events convolved with the canonical double-gamma response, scaled to a peak of 1."""

    def __init__(self, events: Sequence[Event]) -> None:
        types = sorted({event.trial_type for event in events})
        columns = {name: index if len(types) <= _MOST_CONDITIONS else 0 for index, name in enumerate(types)}
        self._start_s = min((event.onset for event in events), default=0.0)
        end_s = max((event.onset + event.duration for event in events), default=0.0) + _LASTS_S + 1
        self._step_s = max(0.05, (end_s - self._start_s) / 2e5)
        times_s = np.arange(self._start_s, end_s, self._step_s)
        self._table = np.zeros((len(times_s), len(set(columns.values()))))
        for event in events:
            duration_s = max(event.duration, _BRIEFEST_S)
            span = slice(*np.searchsorted(times_s, [event.onset, event.onset + duration_s + _LASTS_S]))
            since_s = times_s[span] - event.onset
            self._table[span, columns[event.trial_type]] += _step(since_s) - _step(since_s - duration_s)
        self._table /= np.maximum(self._table.max(axis=0), 1e-9)
        self.conditions = self._table.shape[1]
        during = self._table[(times_s > self._start_s + 10) & (times_s < end_s - _LASTS_S)]
        self.has_no_rest = bool(len(during) * self._step_s > 60 and during.max(axis=1).min() >= _AT_REST)

    def at(self, time_s: float) -> tuple[Array, bool]:
        """Each condition's response, and whether all of them have died down."""
        index, share = divmod((time_s - self._start_s) / self._step_s, 1)
        if not 0 <= index < len(self._table) - 1:
            return np.zeros(self.conditions), True
        responses = (1 - share) * self._table[int(index)] + share * self._table[int(index) + 1]
        return responses, bool(responses.max(initial=0) < _AT_REST)


def _step(since_s: Array) -> Array:
    """The response to a stimulus that stays on."""
    since_s = np.maximum(since_s, 0)
    return np.asarray(gammainc(6, since_s) - gammainc(16, since_s) / 6)
