"""Ridge-regularised recursive least squares, with exponential forgetting."""

import numpy as np

from knav.arrays import Array


class IncrementalGlm:
    """One linear model per series. It keeps only the normal equations, so every row costs the same."""

    def __init__(self, series: int, columns: int) -> None:
        self._sums = np.zeros((series, columns, columns + 1))

    def widen(self, columns: int) -> None:
        """Append regressors that have been 0 so far."""
        places = [self._sums.shape[1]] * columns
        self._sums = np.insert(np.insert(self._sums, places, 0, axis=2), places, 0, axis=1)

    def add(self, design: Array, values: Array, used: Array, forgetting: float = 1.0) -> None:
        """Add a row, (series, columns), where `used`; `forgetting` multiplies the earlier weights."""
        row = np.where(used[:, None], np.column_stack([design, values]), 0.0)
        self._sums *= forgetting
        self._sums += row[:, :-1, None] * row[:, None]

    def coefficients(self, penalties: Array) -> Array:
        """(series, columns): they minimise the weighted squared residuals plus `Σ penalties β²`."""
        gram = self._sums[..., :-1] + np.diag(penalties)
        return np.asarray(np.linalg.solve(gram, self._sums[..., -1:])[..., 0])
