"""Write a test set of the windows that MHE meets on some models, at several sizes and stiffnesses."""

import os
import sysconfig
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, as_numbers, checked_count
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, make_folder
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.progress import Progress, progress_bar
from mhe_traffic.core.user_files import module_of
from mhe_traffic.estimators.mhe import MHE
from mhe_traffic.horizon.formulation import ArrivalWidth
from mhe_traffic.io.output import write_table
from mhe_traffic.io.road_file import read_road
from mhe_traffic.models.arz import ARZ
from mhe_traffic.qp.problem import Problem, Solution
from mhe_traffic.qp.saving import check_no_windows
from mhe_traffic.qp.solvers.banded.solver import BandedSolver
from mhe_traffic.qp.window_file import EXPORTS, SavedWindow, save_window
from mhe_traffic.traffic.road.road import Road

_STANDARD_MODELS = (
    "batch_reactor.py",
    "cart_pendulum.py",
    "nickel_electrode.py",
    "one_sided_disturbance.py",
    "planar_aircraft.py",
    "reversible_reactor.py",
    "rotating_masses.py",
    "three-ramps.toml",
)
_SCRIPT_NAMES = ("model", "noise", "prior", "inputs", "experiment")
_STEPS = 50
_HORIZONS = (10, 40)
_ROAD_HORIZON = 24  # as in Vishnoi et al. (2022)
_ROAD_REPEATS = (1, 3, 9)
_CELLS_PER_DETECTOR = 4
_QUEUE_SHARE = 0.6  # of the jam density
_PROCESS_FACTORS = {"easy": 1.0, "stiff": 1e-3}  # on the process noise's variance


class _Case(NamedTuple):
    """This is a model with a record of `_STEPS` steps, and the horizons at which it is run."""

    name: str
    model: Model
    noise: Noise
    prior: Prior
    ys: Array
    us: Any
    horizons: Sequence[int]
    arrival_width: ArrivalWidth = None


def write_test_set(
    folder: PathLike,
    models: PathLike | Sequence[PathLike] | None = None,
    *,
    format: str = "npz",
    seed: int = 0,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Write windows to compare solvers on, and their `index.csv`. Returns that index.

    Args:
        folder: it must hold no windows yet.
        models: scripts like those in `models/`, or road files. By default the seven classic problems and the
            road of Vishnoi et al. (2022).
        format: "npz", which `replay` reads; or "mps", "qps" or "mat", for other programs.
        seed: of the simulated readings.
        progress: is called with the share that is done. By default a terminal shows a bar.
    """
    suffix = "." + format.lower().lstrip(".")
    if suffix not in (".npz", *EXPORTS):
        raise InputError(f"the format must be npz, mps, qps or mat, not {format!r}")
    target = Path(folder)
    check_no_windows(target, f"*{suffix}")
    if (target / "index.csv").exists():
        raise InputError(f"{folder} already holds an index.csv; name a new folder")
    named = [models] if isinstance(models, str | os.PathLike) else models
    files = [Path(file) for file in named or (_models_folder() / name for name in _STANDARD_MODELS)]
    if len({file.stem for file in files}) < len(files):
        raise InputError("two models have the same name; name each once")
    cases = [case for file in files for case in _cases_of(file, checked_count(seed, "the seed", least=0))]
    runs = [(case, *setting) for case in cases for setting in product(case.horizons, _PROCESS_FACTORS)]
    windows = {}
    lines = []
    with progress_bar("Estimating", progress) as report:
        for case, horizon, stiffness in runs:
            name = f"{case.name}-horizon-{horizon}-{stiffness}{suffix}"
            windows[name] = _last_window(case, horizon, _PROCESS_FACTORS[stiffness])
            settings = {"window": name, "model": case.name, "horizon": horizon, "stiffness": stiffness}
            lines.append(settings | _description(windows[name]))
            report(len(lines) / len(runs))
    make_folder(target)
    for name, window in windows.items():
        save_window(target / name, *window)
    index = pd.DataFrame(lines)
    write_table(index, target / "index.csv")
    return index


def _models_folder() -> Path:
    """Return the checkout's `models`, or else the copy that was installed."""
    checkout = Path(__file__).parents[3]
    if (checkout / "pyproject.toml").is_file():
        return checkout / "models"
    return Path(sysconfig.get_path("data"), "share", "mhe-traffic", "models")


def _cases_of(file: Path, seed: int) -> Iterator[_Case]:
    if file.suffix.lower() != ".py":
        road = read_road(file)
        for repeats in _ROAD_REPEATS:
            yield _road_case(f"{file.stem}-times-{repeats}", _repeated(road, repeats), seed)
        return
    script = module_of(file)
    if missing := [name for name in _SCRIPT_NAMES if not hasattr(script, name)]:
        raise InputError(f"{file} lacks {', '.join(missing)}; see models/batch_reactor.py")
    us = None if script.inputs is None else script.inputs[:_STEPS]
    record = script.experiment(_STEPS, seed)
    if not (isinstance(record, tuple | list) and len(record) == 2):
        raise InputError(f"{file}: experiment(steps, seed) must return the true states and the readings")
    ys = as_numbers(record[1], f"{file}: the readings")
    if np.isnan(ys).all():
        raise InputError(f"{file}: its first {_STEPS} steps have no reading")
    yield _Case(file.stem, script.model, script.noise, script.prior, ys, us, _HORIZONS)


def _repeated(road: Road, repeats: int) -> Road:
    """Return so many copies of the road, end to end."""
    ramps = [
        ramp.model_copy(
            update={"name": f"{ramp.name}-{k}", "position_m": ramp.position_m + k * road.length_m}
        )
        for k in range(repeats)
        for ramp in road.ramps
    ]
    return road.model_copy(update={"sections": road.sections * repeats, "ramps": tuple(ramps)})


def _road_case(name: str, road: Road, seed: int) -> _Case:
    """Simulate light traffic that meets a queue. The first on-ramp is closed, so a bound is active."""
    arz = ARZ(road)
    cells = arz.cells
    is_queued = (cells["link"] == "main") & (cells["position_m"] > 2 / 3 * road.length_m)
    light, _ = arz.density_and_speed(arz.first_guess())
    density = np.where(is_queued, _QUEUE_SHARE * arz.upper[: len(cells)], light)
    prior = replace(arz.prior(), mean=arz.state(density))
    us = np.tile(arz.as_input(None), (_STEPS, 1))
    closed = [
        arz.input_names.index(f"density before {ramp.name}") for ramp in road.ramps if ramp.kind == "on"
    ]
    us[:, closed[:1]] = 0
    _, ys = arz.simulate(arz.noise, prior, us=us, seed=seed)
    quantities = ys.reshape(_STEPS, 3, -1)  # a view, of density, speed and flow
    quantities[:, :, np.arange(quantities.shape[2]) % _CELLS_PER_DETECTOR > 0] = np.nan
    quantities[:, 2] = np.nan
    return _Case(name, arz, arz.noise, prior, ys, us, [_ROAD_HORIZON], "auto")


class _Recorder(BandedSolver):
    """This keeps the first QP of the latest step."""

    first: SavedWindow

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        solution = super().solve(problem, start)
        if problem.iteration == 1:
            self.first = SavedWindow(problem, solution.z, start)
        return solution


def _last_window(case: _Case, horizon: int, process_factor: float) -> SavedWindow:
    """Return the first QP of the last step that has a reading, with the starts that the one before left."""
    noise = replace(case.noise, process=process_factor * np.asarray(case.noise.process))
    mhe = MHE(case.model, noise, case.prior, horizon, iterations=1, arrival_width=case.arrival_width)
    recorder = _Recorder()
    inputs = [None] * len(case.ys) if case.us is None else case.us
    last_read = np.flatnonzero([not np.isnan(y).all() for y in case.ys])[-2:]
    with warnings.catch_warnings(action="ignore"):  # a stiff estimator trusts its model too much
        for row in range(last_read[-1] + 1):
            if row == last_read[0]:
                mhe.solver = recorder
            mhe.step(case.ys[row], inputs[row])
    return recorder.first


def _description(window: SavedWindow) -> dict[str, Any]:
    problem = window.problem
    assert window.z is not None
    return {
        "variables": len(problem),
        "constraints": len(problem.constraints or ()),
        "nonzeros": problem.hessian().nnz,
        "active_bounds": int(problem.at_bounds(window.z).sum()),
        "cost": problem.cost(window.z),
    }
