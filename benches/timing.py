"""How the benchmarks in Python take a time."""

import statistics
import time
from collections.abc import Callable


def median_ms(work: Callable[[], object], runs: int = 3) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return 1e3 * (time.perf_counter() - start)

    once()
    return statistics.median(once() for _ in range(runs))
