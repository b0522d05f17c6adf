"""This module defines `mhe-traffic batch`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from mhe_traffic.cli.console import say, show
from mhe_traffic.core.progress import progress_bar


def batch(
    manifest: Annotated[Path, Argument(metavar="MANIFEST", help="Roads, files and methods (TOML).")],
    workers: Annotated[
        int | None,
        Option(metavar="N", help="Processes on this machine; 1 needs no Dask. [default: its cores]"),
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler.")] = None,
    memory_limit: Annotated[
        str | None,
        Option(metavar="SIZE", help="For each worker, such as 4GB; 0 for none. [default: its share]"),
    ] = None,
) -> None:
    """Estimate many roads and days, on this machine's cores or on a cluster."""
    from mhe_traffic.workflows.batch import batch as run

    with progress_bar("Running the jobs") as progress:
        summary = run(
            manifest, workers=workers, scheduler=scheduler, memory_limit=memory_limit, progress=progress
        )
    failed = summary[summary["status"] == "failed"]
    say(*(f"{line.job} failed: {line.message}" for line in failed.itertuples()))
    counts = [f"{(summary['status'] == status).sum()} {status}" for status in ("done", "skipped", "failed")]
    show(f"Jobs: {', '.join(counts)}.")
    if len(failed):
        raise Exit(1)
