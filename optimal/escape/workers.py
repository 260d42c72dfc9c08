"""Runs independent jobs on all cores, unless this is already somebody's worker."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

from plants.validate import require_positive


def inside_a_worker() -> bool:
    """Whether a joblib, dask or multiprocessing pool is running this code."""
    from joblib.parallel import get_active_backend

    if multiprocessing.parent_process() or get_active_backend()[0].nesting_level:
        return True
    if distributed := sys.modules.get("distributed"):
        try:
            return distributed.get_worker() is not None
        except ValueError:
            return False
    return False


def worker_count(workers: int | None = None) -> int:
    """At most `workers` and the cores; but one inside a worker, whose pool has the cores."""
    from joblib import cpu_count

    require_positive(workers=workers)
    return 1 if inside_a_worker() else int(min(workers or sys.maxsize, cpu_count()))


def run_jobs(jobs: Sequence[Callable[[], Any]], workers: int) -> Iterator[Any]:
    """The results in order, each as soon as it is ready."""
    from joblib import Parallel, delayed

    if workers == 1:
        yield from map(_on_one_thread, jobs)
    elif jobs:
        pool = Parallel(workers, backend="loky", batch_size=1, return_as="generator")
        yield from pool(delayed(_on_one_thread)(job) for job in jobs)


def _on_one_thread(job: Callable[[], Any]) -> Any:
    """BLAS rounds differently on more threads, and a pool sets their count from its own size."""
    with _thread_pools().limit(limits=1):
        return job()


@cache
def _thread_pools() -> Any:
    # The controller sees only the libraries that are loaded, and SciPy brings its own BLAS.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
