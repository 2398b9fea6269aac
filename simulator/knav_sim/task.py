"""Task responses: the signal of a ball of tissue rises after each stimulus."""

from dataclasses import dataclass

import numpy as np

from knav.arrays import Array


@dataclass(frozen=True)
class Response:
    name: str
    center_mm: tuple[float, float, float]
    radius_mm: float = 12.0
    peak: float = 0.03
    """The largest relative change."""
    delay_s: float = 0.0
    first_s: float = 0.5
    every_s: float = 30.0

    def change(self, time_s: Array) -> Array:
        """The relative change of the signal: a double-gamma response that peaks 5 s after each stimulus."""
        since = np.maximum(time_s - self.first_s - self.delay_s, 0) % self.every_s

        def bump(top_s: float) -> Array:
            return np.asarray((since / top_s) ** top_s * np.exp(top_s - since))

        return self.peak * (bump(5.0) - 0.1 * bump(15.0))


LINDQUIST = (Response("visual", (0.0, 60.0, 5.0)), Response("motor", (38.0, 10.0, 55.0), delay_s=0.3))
"""A flash every 30 s, and a button pressed 300 ms later."""
