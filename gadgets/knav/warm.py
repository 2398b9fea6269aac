"""Compiling every kernel ahead of the first scan."""

import numpy as np

from knav.motion.harmonics import harmonics
from knav.motion.search import BANDWIDTH
from knav.motion.so3 import Correlator
from knav.motion.table import SphereTable


def warm_up() -> None:
    """Call each compiled kernel once, and make the tables that no trajectory decides."""
    directions = np.eye(3)
    spectrum = harmonics(directions, BANDWIDTH - 1)[:, 0]
    Correlator(BANDWIDTH).correlate(spectrum, spectrum)
    SphereTable(np.ones((8, 8, 1))).sample(directions)
