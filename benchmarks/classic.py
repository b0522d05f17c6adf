"""The classic problems of `models/` with a sliding window: MHE beside our EKF, our UKF and a tuned do-mpc.

python benchmarks/classic.py [PROBLEM ...]
"""

import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import casadi as ca
import numpy as np
from scipy.stats import chi2
from timing import print_table

import mhe_traffic as mt
from mhe_traffic.core.arrays import Array
from mhe_traffic.core.noise import ModelNoise

MODELS = Path(__file__).parents[1] / "models"
HORIZON = 20  # MHE's default
SEEDS, TUNING_SEEDS = range(20), range(100, 102)
ARRIVAL_FACTORS = (0.01, 0.03, 0.1, 0.3, 1, 10)  # on the covariance of do-mpc's arrival cost
TESTED_STEPS = slice(HORIZON + 9, None, 10)
FALSE_ALARM = 0.01  # the chance that right standard deviations fail a problem's test

Follower = Callable[[Array], Array]  # from a record's readings to its states


def do_mpc_mhe(problem: ModuleType, arrival_covariance: Array) -> Follower:
    """The same model, noise, bounds and prior, in scaled states.

    do-mpc would fill its first windows by repeating the first reading. Here steps before the record stand
    still and are not read, and the arrival cost is the prior until the window is full.
    """
    import do_mpc

    ours, noise = problem.model, ModelNoise(problem.noise, problem.model)
    mean, covariance = problem.prior.sized(ours)
    size, process_root, whitener = (
        covariance.std,
        noise.process.root(),
        np.linalg.inv(noise.measurement.root()),
    )
    model = do_mpc.model.Model("discrete", "SX" if ours.steps.is_compiled else "MX")
    x = model.set_variable("_x", "x", (ours.n_states, 1)) * size
    draw = model.set_variable(
        "_u", "draw", (len(process_root), 1)
    )  # the noise, as an input that is not known
    known = model.set_variable("_tvp", "known", (1 + ours.n_inputs, 1))
    sliding = model.set_variable("_p", "sliding")
    begun, u, w = known[0], known[1:, 0], process_root @ draw
    following = ours.disturbed_function(x, u, w) if ours.n_disturbances else ours.step_function(x, u) + w
    output = ours.output_function(*(x, u)[: ours.output_function.n_in()])
    model.set_rhs("x", (begun * following + (1 - begun) * x) / size)
    model.set_meas("y", ca.vertcat(begun * (whitener @ output), draw))
    model.setup()

    mhe = do_mpc.estimator.MHE(model)
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0, "show_eval_warnings": False}
    mhe.set_param(n_horizon=HORIZON, t_step=1.0, nlpsol_opts=quiet | {"ipopt.max_iter": 200})
    start, before, sliding = mhe._x.cat, mhe._x_prev.cat, model.p["sliding"]
    first = ca.bilin(covariance.information().toarray(), start * size - mean)
    later = ca.bilin(np.linalg.inv(arrival_covariance / np.outer(size, size)), start - before)
    mhe.set_objective(ca.sumsqr(mhe._v.cat), sliding * later + (1 - sliding) * first)
    mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = ours.lower / size, ours.upper / size
    with np.errstate(divide="ignore"):
        mhe.bounds["lower", "_u", "draw"] = noise.lower / noise.process.std
        mhe.bounds["upper", "_u", "draw"] = noise.upper / noise.process.std
    ys, knowns, flag = mhe.get_y_template(), mhe.get_tvp_template(), mhe.get_p_template()
    mhe.set_y_fun(lambda time: ys)
    mhe.set_tvp_fun(lambda time: knowns)
    mhe.set_p_fun(lambda time: flag)
    mhe.setup()

    def follow(readings: Array) -> Array:
        steps = len(readings)
        unwrapped = np.where(ours.is_angle, np.unwrap(readings, axis=0), readings)
        inputs = np.empty((steps, 0)) if problem.inputs is None else problem.inputs
        read = np.pad(unwrapped @ whitener.T, ((HORIZON, 0), (0, len(process_root))))
        given = np.pad(np.c_[np.ones(steps), inputs], ((HORIZON, 1), (0, 0)))  # it wants one more, unused
        mhe.reset_history()
        mhe.x0, mhe.u0, states = mean / size, np.zeros(len(process_root)), []
        mhe.set_initial_guess()
        for step in range(1, steps + 1):
            end = step + HORIZON
            ys.master, knowns.master = ca.DM(read[step:end].ravel()), ca.DM(given[step : end + 1].ravel())
            flag["sliding"] = step > HORIZON
            states.append(mhe.make_step(read[end - 1]).ravel() * size)
        return np.array(states)

    return follow


def tuned_do_mpc(problem: ModuleType) -> Follower:
    """Its arrival cost is the best multiple, on other seeds, of a filter's covariance along the truth."""
    truth = problem.experiment(seed=TUNING_SEEDS[0])[0]
    inputs, model = problem.inputs, problem.model
    guide = mt.EKF(model, problem.noise, mt.Prior(truth[0], problem.prior.covariance))
    usual = (
        guide.run(model.output(truth, inputs), inputs, covariances=True).covariances[HORIZON:].mean(axis=0)
    )
    peers = [do_mpc_mhe(problem, factor * usual) for factor in ARRIVAL_FACTORS]
    return min(peers, key=lambda peer: size_of(errors_of(problem, peer, TUNING_SEEDS)[:, HORIZON:]))


def errors_of(problem: ModuleType, follow: Follower, seeds: range = SEEDS) -> Array:
    """(seeds, steps, states)."""
    experiments = (problem.experiment(seed=seed) for seed in seeds)
    return np.array([follow(readings) - truth for truth, readings in experiments])


def size_of(errors: Array) -> float:
    """The geometric mean of the states' RMS errors, so that the ratio of two does not depend on units."""
    return float(np.exp(np.log(np.sqrt(np.mean(errors**2, axis=(0, 1)))).mean()))


def our_estimators(problem: ModuleType) -> list[Callable[[], mt.Estimator]]:
    """MHE has its defaults. The filters get the bounds as constraints, which is better than clipping."""
    model = problem.model
    bounded = np.isfinite(model.lower) | np.isfinite(model.upper)
    rows = np.eye(model.n_states)[bounded], model.lower[bounded], model.upper[bounded]
    bounds, parts = mt.Constraint(*rows) if bounded.any() else None, (model, problem.noise, problem.prior)
    return [
        partial(mt.MHE, *parts),
        *(partial(kind, *parts, constraints=bounds) for kind in (mt.EKF, mt.UKF)),
    ]


def errors_and_verdict(problem: ModuleType, new_estimator: Callable[[], mt.Estimator]) -> tuple[Array, str]:
    """The verdict is on the standard deviations of the runs that gave no warning."""
    stds, warned = [], []

    def follow(readings: Array) -> Array:
        with warnings.catch_warnings(record=True, category=RuntimeWarning, action="always") as caught:
            run = new_estimator().run(readings, problem.inputs)
        stds.append(run.std)
        warned.append(any(w.category in (mt.ConvergenceWarning, mt.InnovationWarning) for w in caught))
        return run.states

    errors = errors_of(problem, follow)
    silent = ~np.array(warned)
    verdicts = [std_verdict(errors[silent] / np.array(stds)[silent])] if silent.any() else []
    return errors, ", ".join(verdicts + [f"{sum(warned)} warn"] * any(warned))


def std_verdict(scores: Array) -> str:
    """Over independent runs, a state's squared errors at one step, in its own variances, add up to χ²."""
    sums = np.square(scores[:, TESTED_STEPS]).sum(axis=0)
    least, most = chi2.interval(1 - FALSE_ALARM / sums.size, len(scores))
    return "too narrow" if not sums.max() <= most else "too wide" if sums.min() < least else "pass"


def load(name: str) -> ModuleType:
    """The problem with fixed Runge-Kutta steps, since do-mpc is quickest on a plain formula."""
    sys.path.insert(0, str(MODELS))
    continuous = mt.Model.continuous

    def with_fixed_steps(*functions: object, **settings: object) -> mt.Model:
        return continuous(*functions, **({} if "algebraic" in settings else {"integrator": "rk4"}) | settings)

    with patch.object(mt.Model, "continuous", with_fixed_steps):
        return importlib.import_module(name)


def rows(names: list[str]) -> Iterator[tuple[object, ...]]:
    for name in names:
        problem = load(name)
        errors, std_verdicts = zip(
            *(errors_and_verdict(problem, new) for new in our_estimators(problem)), strict=True
        )
        mine, *others = (*errors, errors_of(problem, tuned_do_mpc(problem)))
        for steps, first, verdicts in ("all", 0, ("",) * 3), (f"after {HORIZON}", HORIZON, std_verdicts):
            ratios = (f"{size_of(other[:, first:]) / size_of(mine[:, first:]):.2f}" for other in others)
            yield "" if first else f"`{name}`", steps, *ratios, *verdicts


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # do-mpc's, about its extras and CasADi's
    header = ["Problem", "Steps", "EKF", "UKF", "do-mpc", "Stds of MHE", "of the EKF", "of the UKF"]
    problems = (file.stem for file in MODELS.glob("*.py") if "def experiment" in file.read_text())
    print_table(header, rows(sys.argv[1:] or sorted(problems)))
