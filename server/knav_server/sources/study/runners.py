"""Running jobs on local processes or on a Dask cluster. Either gives each job's row as it finishes."""

import logging
import multiprocessing
import os
import signal
import threading
from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool

from knav.errors import InputError
from knav_server.sources.study.job import Job, Row, run_job

log = logging.getLogger("knav")
_TRIES = 3
_CONNECT_S = 10


def locally(jobs: Sequence[Job], workers: int) -> Generator[Row, None, None]:
    """Run the jobs on this machine. Each worker is a pool of its own, so a death costs one job."""
    waiting, tries = deque(jobs), Counter[str]()
    idle = [_pool() for _ in range(min(workers, len(jobs)))]
    running: dict[Future[Row], tuple[Job, ProcessPoolExecutor]] = {}
    others = set(multiprocessing.active_children())
    try:
        while waiting or running:
            while waiting and idle:
                pool = idle.pop()
                try:
                    running[pool.submit(run_job, waiting[0])] = waiting[0], pool
                    waiting.popleft()
                except BrokenProcessPool:
                    idle.append(_pool())
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                idle.append(pool)
                tries[job.name] += 1
                if not isinstance(future.exception(), BrokenProcessPool):
                    yield future.result()
                elif tries[job.name] < _TRIES:
                    waiting.appendleft(job)
                else:
                    yield job.failed(f"{job.path}: its worker died {_TRIES} times; it may need more memory")
    finally:
        for process in set(multiprocessing.active_children()) - others if running else ():
            process.kill()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(cancel_futures=True)


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _end_with_parent)


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def on_cluster(jobs: Sequence[Job], address: str) -> Generator[Row, None, None]:
    """The workers need this knav, and the same paths to the files. Dask moves the jobs of one that dies."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs the extra: pip install 'knav[dask]'") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect ({error})") from None
    with client:
        if not client.nthreads():
            log.info("notice: the cluster has no workers yet; waiting")
        futures = {client.submit(run_job, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            job = futures.pop(future)
            try:
                row = future.result()
            except distributed.KilledWorker:
                row = job.failed(f"{job.path}: its workers kept dying; it may need more memory")
            except Exception as error:
                raise InputError(f"--scheduler {address}: {type(error).__name__}: {error}") from None
            future.release()  # or Dask would run the job again if its worker died later
            yield row
