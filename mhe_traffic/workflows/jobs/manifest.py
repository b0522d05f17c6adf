"""This module reads the TOML manifest of a batch, and expands it into jobs. `docs/live.md` describes it."""

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic import AliasChoices, BeforeValidator, create_model
from pydantic import Field as Key

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.bytes.limits import need_parquet
from mhe_traffic.io.bytes.toml_file import checked, read_toml
from mhe_traffic.io.bytes.unpacking import RECEIPTS
from mhe_traffic.io.output import first_in_use
from mhe_traffic.traffic.table import Table
from mhe_traffic.workflows.settings import Settings

MAX_JOBS = 200_000

Names = Annotated[
    tuple[str, ...], BeforeValidator(lambda names: [names] if isinstance(names, str) else names)
]
Paths = Annotated[
    tuple[Path, ...], BeforeValidator(lambda paths: [paths] if isinstance(paths, str | Path) else paths)
]


def _manifest_type(annotation: Any) -> Any:
    """Narrow the type of a setting to what a manifest can spell."""
    kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    origins: list[Any] = [get_origin(kind) for kind in kinds]
    if os.PathLike in origins:
        return Paths if Sequence in origins else Path
    return reduce(or_, [kind for kind in kinds if kind in (str, int, float, bool)], None)


_SETTINGS: dict[str, Any] = {
    name: (_manifest_type(annotation), None)
    for name, annotation in get_type_hints(Settings).items()
    if name not in ("method", "forecast", "ahead_s")
}
_Settings: Any = create_model("_Settings", __base__=Table, **_SETTINGS)


class _JobSettings(_Settings):
    """At the top of a manifest, these settings hold for every job. The defaults are those of `estimate`."""

    methods: Names = Key(default=("mhe",), min_length=1, validation_alias=AliasChoices("methods", "method"))

    def job_settings(self) -> dict[str, Any]:
        """Return the settings that the table states, without its other keys."""
        return {name: value for name, value in self.given().items() if name in _JobSettings.model_fields}


class _Entry(_JobSettings):
    name: str | None = Key(default=None, min_length=1, coerce_numbers_to_str=True)
    road: Path
    data: Paths = ()
    each: Paths = ()


class _Manifest(_JobSettings):
    format_version: Literal[1] = 1
    out: Path = Path("results")
    format: Literal["csv", "csv.gz", "parquet"] = "csv"
    entries: tuple[_Entry, ...] = Key(alias="job", min_length=1)


@dataclass(frozen=True)
class Job:
    """A job is one call of `estimate`. Its paths are absolute, since a worker has a folder of its own."""

    name: str
    road: Path
    data: tuple[Path, ...]
    settings: dict[str, Any]
    result: Path
    receipt: Path

    @property
    def inputs(self) -> list[Path]:
        """Return every file and folder that the job reads."""
        return [self.road, *self.data, *(path for value in self.settings.values() for path in _paths(value))]


def _paths(setting: Any) -> list[Path]:
    parts = setting if isinstance(setting, tuple) else [setting]
    return [part for part in parts if isinstance(part, Path)]


def read_manifest(source: PathLike | Mapping[str, Any]) -> tuple[list[Job], Path]:
    """Return the jobs, and the file for their summary. Paths count from the manifest's folder."""
    if isinstance(source, Mapping):
        where = "the manifest"
        folder = Path.cwd()
        keys = source
    else:
        where = str(source)
        folder = Path(source).absolute().parent
        keys = read_toml(source, "a manifest")
    manifest = checked(_Manifest, keys, where)
    if manifest.format == "parquet":
        need_parquet("the format of the results")
    jobs: list[Job] = []
    for number, entry in enumerate(manifest.entries, 1):
        if not entry.data and not entry.each:
            raise InputError(f"{where}: job {number} has no readings; give it `data` or `each`")
        if entry.name and (Path(entry.name).anchor or ".." in Path(entry.name).parts):
            raise InputError(
                f"{where}: the name {entry.name!r} would put a result outside the results' folder"
            )
        jobs += _jobs_of(entry, manifest, folder)
        if len(jobs) > MAX_JOBS:
            raise InputError(f"{where} has more than the limit of {MAX_JOBS:,} jobs; split it")
    summary = folder / manifest.out / "summary.csv"
    _check_results(jobs, summary, where)
    return jobs, summary


def _jobs_of(entry: _Entry, manifest: _Manifest, folder: Path) -> list[Job]:
    settings = {"methods": manifest.methods, **manifest.job_settings(), **entry.job_settings()}
    methods = settings.pop("methods")
    out = folder / manifest.out
    stem = entry.name or entry.road.stem
    for key, value in settings.items():
        found = [path for pattern in _paths(value) for path in _matches(pattern, folder, out)]
        if found:
            settings[key] = found[0] if len(found) == 1 else tuple(found)
    shared = tuple(path for pattern in entry.data for path in _matches(pattern, folder, out))
    runs = [] if entry.each else [(stem, shared)]
    for pattern in entry.each:
        runs += [
            (f"{stem}/{_label(path, folder / pattern)}", (path, *shared))
            for path in _matches(pattern, folder, out)
        ]
    return [
        Job(
            name=f"{run}.{method}",
            road=folder / entry.road,
            data=data,
            settings={**settings, "method": method},
            result=out / f"{run}.{method}.{manifest.format}",
            receipt=out / RECEIPTS / f"{run}.{method}.json",
        )
        for run, data in runs
        for method in methods
    ]


def _matches(pattern: Path, folder: Path, out: Path) -> list[Path]:
    """Expand a pattern. One that matches nothing stands for itself, as in a shell, and so fails one job."""
    if os.path.lexists(folder / pattern):
        return [folder / pattern]
    names = glob.glob(str(pattern), root_dir=folder, recursive=True)  # noqa: PTH207
    found = [folder / name for name in sorted(names)]
    if not (folder / pattern).is_relative_to(out):
        found = [path for path in found if not path.is_relative_to(out)]
    return found or [folder / pattern]


def _label(path: Path, pattern: Path) -> str:
    """Return the file's path from the pattern's first wildcard on, without its ending."""
    fixed = next(parent for parent in pattern.parents if path.is_relative_to(parent))
    return Path(path.relative_to(fixed).as_posix().removesuffix(".gz")).with_suffix("").as_posix()


def _check_results(jobs: list[Job], summary: Path, where: str) -> None:
    inputs = {path for job in jobs for path in job.inputs}
    names: set[str] = set()
    for job in jobs:
        if job.name.casefold() in names:
            raise InputError(f"{where}: two jobs are called {job.name!r}; give each [[job]] its own `name`")
        names.add(job.name.casefold())
    results = [summary, *(job.result for job in jobs)]
    folders = {path.resolve() for path in inputs}
    in_input_folder = (path for path in results if path.resolve().parent in folders)
    conflict = next(in_input_folder, None) or first_in_use(results, inputs)
    if conflict:
        raise InputError(f"{where}: {conflict} would be both an input and a result; choose another `out`")
