"""Runs one job of a batch, wherever that is, unless its result is already there."""

import hashlib
import json
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Literal, NamedTuple

from mhe_traffic.core.errors import InputError, MheTrafficError
from mhe_traffic.core.files import whole_file
from mhe_traffic.io.manifest import Job
from mhe_traffic.workflows.estimate import estimate


class Outcome(NamedTuple):
    """A line of the summary. `message` is why a job failed, or else the notes of its estimate."""

    job: str
    status: Literal["done", "skipped", "failed"]
    seconds: float
    result: str
    message: str


def run_job(job: Job) -> Outcome:
    """Never raises for a fault of the job, so that the others go on."""
    started_s = time.perf_counter()
    try:
        status, message = _brought_up_to_date(job)
    except Exception as error:
        message = str(error) if isinstance(error, MheTrafficError) else f"{type(error).__name__}: {error}"
        return failure(job, message, time.perf_counter() - started_s)
    return Outcome(job.name, status, round(time.perf_counter() - started_s, 2), str(job.result), message)


def failure(job: Job, message: str, seconds: float = float("nan")) -> Outcome:
    return Outcome(job.name, "failed", round(seconds, 2), "", message)


def _brought_up_to_date(job: Job) -> tuple[Literal["done", "skipped"], str]:
    """A receipt ties the bytes of a result to the bytes of its inputs, so dates and moves do not count."""
    made_from = {
        "version": version("mhe-traffic"),
        "inputs": [_digest(path) for path in job.inputs],
        "settings": {name: value for name, value in job.settings.items() if not isinstance(value, Path)},
    }
    with suppress(OSError, ValueError, LookupError, TypeError):
        receipt = json.loads(job.receipt.read_text(encoding="utf-8"))
        if receipt["made_from"] == made_from and receipt["result"] == _digest(job.result):
            return "skipped", receipt["notes"]
    result = estimate(job.road, list(job.data), **job.settings)
    for path in (job.result, job.receipt):
        path.parent.mkdir(parents=True, exist_ok=True)
    result.save(job.result)
    notes = " ".join(result.notes)
    with whole_file(job.receipt) as scratch:
        receipt = {"made_from": made_from, "result": _digest(job.result), "notes": notes}
        scratch.write_text(json.dumps(receipt), encoding="utf-8")
    return "done", notes


def _digest(path: Path) -> str:
    try:
        if path.is_dir():
            files = sorted(inner for inner in path.iterdir() if inner.is_file())
            return hashlib.sha256("".join(map(_digest, files)).encode()).hexdigest()
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
