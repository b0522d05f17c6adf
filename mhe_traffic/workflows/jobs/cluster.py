"""This module runs jobs on Dask: on processes of this machine, or on an existing scheduler."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import dask.config
from dask.utils import parse_bytes
from distributed import Client, KilledWorker, LocalCluster, as_completed
from distributed.system import MEMORY_LIMIT

from mhe_traffic.core.errors import InputError, MheTrafficError
from mhe_traffic.workflows.jobs.job import Outcome, failure, run_job
from mhe_traffic.workflows.jobs.manifest import Job

_LOOPBACK = "127.0.0.1"
_CONNECT_TIMEOUT_S = 10
_LEAST_WORKER_BYTES = 300e6  # the libraries alone
# By default a worker hands each freed array back to the system, and profiles itself all the time.
_WORKER_CONFIG = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}


@contextmanager
def local_client(workers: int, memory_limit: str | None = None) -> Iterator[Client]:
    """Start a cluster that listens on this machine only, since Dask runs any code that it is sent."""
    limit = MEMORY_LIMIT // workers if memory_limit is None else _memory_limit_bytes(memory_limit)
    with (
        dask.config.set(_WORKER_CONFIG),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit,
            host=_LOOPBACK,
            dashboard_address=None,
            # Even without a dashboard scheduler and workers serve HTTP, by default on every interface.
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def _memory_limit_bytes(size: str) -> int:
    with suppress(ValueError):
        count = parse_bytes(str(size))
        if count == 0 or count >= _LEAST_WORKER_BYTES:
            return int(count)
    raise InputError(f"the memory limit is {size!r}; give one such as 4GB, at least 300MB, or 0 for none")


def remote_client(address: str) -> Client:
    """Connect to the Dask scheduler at this address."""
    try:
        return Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None


def run_on(client: Client, jobs: list[Job]) -> Iterator[Outcome]:
    """Yield the jobs' outcomes as they end. Dask gives a dead worker's jobs to another, a few times."""
    killed = []
    for job, outcome in _attempts(client, jobs):
        if outcome is None:
            killed.append(job)
        else:
            yield outcome
    # Dask also gives up on jobs that only waited behind the one that kills its workers.
    for job in killed:
        [(_, outcome)] = _attempts(client, [job])
        yield outcome or failure(job, "its worker died at each attempt; it may need a higher --memory-limit")


def _attempts(client: Client, jobs: list[Job]) -> Iterator[tuple[Job, Outcome | None]]:
    """Yield each job with its outcome, or with None if its workers died."""
    futures = dict(zip(client.map(run_job, jobs, pure=False), jobs, strict=True))
    for future in as_completed(futures, loop=client.loop):
        job = futures.pop(future)
        if future.cancelled():
            raise MheTrafficError("the Dask scheduler was lost; run the batch again to finish it")
        try:
            yield job, future.result()
        except KilledWorker:
            yield job, None
        except Exception as error:
            yield job, failure(job, f"its worker could not run it: {error}")
