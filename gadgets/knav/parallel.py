"""Long array work on two cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def in_halves(work: Callable[[int], object], count: int) -> None:
    """Call `work` for each index below `count`. No call may read what another writes."""

    def run(indices: range) -> None:
        for index in indices:
            work(index)

    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(run, range(count // 2, count))
        run(range(count // 2))
        second.result()
