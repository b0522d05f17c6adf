"""This module estimates many roads, days and methods in one run. `docs/live.md` describes it."""

from collections.abc import Generator, Mapping
from contextlib import closing
from importlib.util import find_spec
from typing import Any

import pandas as pd

from mhe_traffic.core.errors import InputError, install_hint
from mhe_traffic.core.files import PathLike, make_folder
from mhe_traffic.core.progress import Progress
from mhe_traffic.io.bytes.unpacking import RECEIPTS
from mhe_traffic.io.output import write_table
from mhe_traffic.workflows.jobs.job import Outcome, run_job
from mhe_traffic.workflows.jobs.manifest import Job, read_manifest
from mhe_traffic.workflows.methods import check_method
from mhe_traffic.workflows.settings import Settings


def batch(
    manifest: PathLike | Mapping[str, Any],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_limit: str | None = None,
    progress: Progress = lambda share: None,
) -> pd.DataFrame:
    """Run the jobs of a manifest that are not done yet.

    Args:
        manifest: a TOML file, or the same keys in a dictionary.
        workers: how many processes to start on this machine; by default one per core. With 1, the jobs
            run in this process, which needs no Dask.
        scheduler: the address of a Dask scheduler to use instead.
        memory_limit: for each process that is started, such as "4GB", or "0" for none. By default they
            share the machine's memory equally.
        progress: is called with the share of the jobs that has ended.

    Returns:
        The summary, which is also written: a line per `job`, with its `status`, `seconds`, `result` file
        and `message`.
    """
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("give either a scheduler, or a number of workers that is at least 1")
    if memory_limit is not None and (workers == 1 or scheduler):
        raise InputError("a memory limit is for the workers that a batch starts: give two or more")
    jobs, summary_path = read_manifest(manifest)
    for job in jobs:
        check_method(Settings(**job.settings))
    make_folder(summary_path.parent / RECEIPTS)
    ended = {}
    with closing(_outcomes(jobs, workers, scheduler, memory_limit)) as outcomes:
        for outcome in outcomes:
            ended[outcome.job] = outcome
            progress(len(ended) / len(jobs))
    summary = pd.DataFrame([ended[job.name] for job in jobs])
    write_table(summary, summary_path)
    return summary


def _outcomes(
    jobs: list[Job], workers: int | None, scheduler: str | None, memory_limit: str | None
) -> Generator[Outcome, None, None]:
    if workers == 1:
        yield from map(run_job, jobs)
        return
    if find_spec("distributed") is None:
        raise InputError(f"a cluster needs Dask: {install_hint('batch')}; or run with one worker")
    from dask.system import CPU_COUNT

    from mhe_traffic.workflows.jobs.cluster import local_client, remote_client, run_on

    n_workers = min(workers or CPU_COUNT, len(jobs))
    connection = remote_client(scheduler) if scheduler else local_client(n_workers, memory_limit)
    with connection as client:
        yield from run_on(client, jobs)
