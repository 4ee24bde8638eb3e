"""Running many jobs: in this process, in local processes, or on a Dask cluster."""

import contextlib
import math
import multiprocessing
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from bids_mrs.messages import InputError
from bids_mrs.runs.jobs import Job
from bids_mrs.runs.scan import Outcome, process_scan, record_error
from bids_mrs.settings import Settings

ALLOCATION_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
)
CGROUP = Path("/sys/fs/cgroup")
KILLED = "The process was killed while working on this scan, perhaps for lack of memory. Allow more, and run again."


def allotted_cpus() -> int:
    """The fewest that CPU affinity, a container's quota and a batch scheduler allow."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    counts += [int(value) for name in ALLOCATION_VARIABLES if (value := os.environ.get(name, "")).isdecimal()]
    for names in (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((CGROUP / name).read_text() for name in names).split())
            counts.append(math.ceil(quota / period))
    return min(count for count in counts if count > 0)


def run_jobs(jobs: list[Job], settings: Settings) -> Iterator[tuple[Job, Outcome]]:
    """Each job with its outcome, as they finish."""
    if settings.dask_scheduler:
        return _on_dask(jobs, settings.dask_scheduler)
    workers = min(settings.nprocs or allotted_cpus(), len(jobs))
    return _in_processes(jobs, workers) if workers > 1 else ((job, process_scan(job)) for job in jobs)


def _in_processes(jobs: list[Job], workers: int) -> Iterator[tuple[Job, Outcome]]:
    """Each worker is a pool of its own, so that one's death touches no other's scan."""
    # Forked workers start with the libraries already imported.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting, idle = deque(jobs), [ProcessPoolExecutor(1, context, _end_with_parent) for _ in range(workers)]
    running: dict[Future[Outcome], tuple[Job, ProcessPoolExecutor]] = {}

    def hand_out() -> None:
        while waiting and idle:
            pool = idle.pop()
            try:
                future = pool.submit(process_scan, waiting[0])
                running[future] = (waiting.popleft(), pool)
            except BrokenProcessPool:
                idle.append(ProcessPoolExecutor(1, context, _end_with_parent))

    try:
        hand_out()
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                idle.append(pool)
                hand_out()  # before yielding, so that no worker waits while a report is written
                yield job, record_error(job, "worker-killed", KILLED) if future.exception() else future.result()
    finally:
        for pool in idle + [pool for _, pool in running.values()]:
            pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    """A worker that outlived a killed run would wait for ever."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()


def _on_dask(jobs: list[Job], address: str) -> Iterator[tuple[Job, Outcome]]:
    """Dask gives a dead worker's scan to another. Workers must see the same paths."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("--dask-scheduler needs Dask. Install bids-mrs with its 'dask' or 'all' extra.") from None
    try:
        client = Client(address, timeout=20)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check --dask-scheduler.") from None
    with client:
        futures = dict(zip(client.map(process_scan, jobs, pure=False), jobs, strict=True))
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = record_error(futures[future], "worker-killed", f"Dask could not run this scan: {error}")
            yield futures[future], outcome
