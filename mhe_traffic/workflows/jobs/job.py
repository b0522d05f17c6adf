"""This module runs one job of a batch, on any worker, unless its result is up to date."""

import hashlib
import inspect
import json
import re
import time
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, requires, version
from pathlib import Path
from typing import Literal, NamedTuple

import mhe_traffic
from mhe_traffic.core.errors import InputError, MheTrafficError
from mhe_traffic.core.files import whole_file
from mhe_traffic.io.bytes.unpacking import paths_in
from mhe_traffic.qp.registry import get_solver
from mhe_traffic.workflows.estimate import estimate
from mhe_traffic.workflows.jobs.manifest import Job


class Outcome(NamedTuple):
    """An outcome is a line of the summary. `message` is why a job failed, or else its estimate's notes."""

    job: str
    status: Literal["done", "skipped", "failed"]
    seconds: float
    result: str
    message: str


def run_job(job: Job) -> Outcome:
    """Run a job, and return its error as an outcome, so that the other jobs go on."""
    started_s = time.perf_counter()
    try:
        status, message = _run_unless_current(job)
    except Exception as error:
        message = str(error) if isinstance(error, MheTrafficError) else f"{type(error).__name__}: {error}"
        return failure(job, message, time.perf_counter() - started_s)
    return Outcome(job.name, status, round(time.perf_counter() - started_s, 2), str(job.result), message)


def failure(job: Job, message: str, seconds: float = float("nan")) -> Outcome:
    """Return the outcome of a job that failed."""
    return Outcome(job.name, "failed", round(seconds, 2), "", message)


def _run_unless_current(job: Job) -> tuple[Literal["done", "skipped"], str]:
    """Estimate and save a job's result, unless its receipt still holds. Return the status and the notes.

    A receipt ties the bytes of a result to all that made it. The files' dates do not count.
    """
    made_from = {
        "program": _program_versions(),
        "solver": _plug_in_digest(job.settings.get("solver")),
        "inputs": [_file_digests(path) for path in job.inputs],
        "settings": json.loads(json.dumps(job.settings, default=lambda path: path.name)),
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


@cache
def _program_versions() -> dict[str, str]:
    """Return the libraries' versions, and a digest of our code, which may change under one version."""
    sources = sorted(Path(mhe_traffic.__file__).parent.rglob("*.py"))
    program = {"mhe-traffic": hashlib.sha256("".join(map(_digest, sources)).encode()).hexdigest()}
    for requirement in requires("mhe-traffic") or ():
        name = re.split(r"[^-\w]", requirement)[0]
        with suppress(PackageNotFoundError):
            if "extra" not in requirement:
                program[name] = version(name)
    return program


def _plug_in_digest(solver: str | None) -> str | None:
    if not solver:
        return None
    source = inspect.getsourcefile(type(get_solver(solver)))
    return _digest(Path(source)) if source else None


def _file_digests(source: Path) -> dict[str, str]:
    """Return the digests by the name of file and folder, which may give a unit, a date or a station."""
    return {
        f"{source.parent.name}/{path.relative_to(source.parent).as_posix()}": _digest(path)
        for path in paths_in(source)
    }


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
