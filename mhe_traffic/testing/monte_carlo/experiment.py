"""Run several estimators on the same random draws."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.angles import unwrapped
from mhe_traffic.core.arrays import Array, as_vector, check_memory, checked_count
from mhe_traffic.core.errors import ConvergenceWarning, InnovationWarning, InputError, SolveError
from mhe_traffic.core.estimate import Status
from mhe_traffic.core.model import Model, checked_model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.progress import Progress, progress_bar
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.multimodel.switching import Switching
from mhe_traffic.testing.monte_carlo.result import MonteCarlo
from mhe_traffic.testing.monte_carlo.scores import Run, breaks_bounds, normalised_squares

Factory = Callable[[Any, Noise, Prior], Estimator]
Controller = Callable[[int, Array], ArrayLike]
Sensor = Callable[[Array, np.random.Generator], ArrayLike]


def monte_carlo(
    estimators: Mapping[str, Factory],
    model: Model | Switching,
    noise: Noise,
    prior: Prior,
    steps: int | None = None,
    runs: int = 50,
    seed: int = 0,
    *,
    us: ArrayLike | None = None,
    controller: Controller | None = None,
    true_model: Model | None = None,
    true_noise: Noise | None = None,
    true_prior: Prior | None = None,
    sensor: Sensor | None = None,
    burn_in: int = 0,
    confidence: float = 0.95,
    progress: Progress | None = None,
) -> MonteCarlo:
    """Simulate many records, and score each estimator on all of them. One that fails stops no other.

    Args:
        estimators: by name, a class or a function that makes one from `(model, noise, prior)`.
        model: a `SwitchingModel` needs a `true_model`.
        steps: of each run; by default one for each row of `us`, or else 100.
        us: (steps, inputs), the same in every run.
        controller: in place of `us`, a function from the step's number and the estimator's latest state to
            that step's input. Step 1 begins a run, at the prior's mean. Each estimator closes its own loop.
        true_model: what is simulated, if not `model`. It has the same inputs and outputs, and each of the
            model's states under its name. Likewise `true_noise` and `true_prior`.
        sensor: a function from one step's readings and a NumPy generator to the readings that the estimator
            gets, such as with outliers or with NaN.
        burn_in: how many first steps the tables leave out.
        confidence: of the intervals.
        progress: is called with the share that is done. By default a terminal shows a bar.
    """
    _check_estimators(estimators)
    if isinstance(model, Switching) and true_model is None:
        raise InputError("a switching model cannot be simulated; give a true_model")
    scored = checked_model(model.normal if isinstance(model, Switching) else model, "monte_carlo")
    plant = checked_model(true_model or scored, "monte_carlo")
    if us is not None and controller:
        raise InputError("give either us or a controller")
    if steps is None and us is None:
        steps = 100
    inputs = None if controller else plant.as_inputs(us, steps)
    count = checked_count(steps, "steps") if inputs is None else len(inputs)
    runs = checked_count(runs, "runs")
    if checked_count(burn_in, "burn_in", least=0) >= count:
        raise InputError(f"a burn_in of {burn_in} leaves none of the {count} steps")
    if not 0 < confidence < 1:
        raise InputError("the confidence must lie between 0 and 1, as 0.95 does")
    check_memory(
        4 * len(estimators) * runs * count * scored.n_states, "keeping every error", "take fewer runs"
    )
    experiment = _Experiment(
        given=(model, noise, prior),
        model=scored,
        plant=plant,
        true_noise=true_noise or noise,
        true_prior=true_prior or prior,
        scored_states=_scored_states(scored, plant),
        steps=count,
        controller=controller or (lambda step, state: inputs[step - 1]),  # type: ignore[index]
        sensor=sensor or (lambda y, rng: y),
    )
    try:
        plant.simulator(experiment.true_noise, experiment.true_prior, 1, 0)
    except InputError as error:
        hint = "; the true_model may need its own true_noise and true_prior" if true_model else ""
        raise InputError(f"{error}{hint}") from None
    seeds = np.random.SeedSequence(checked_count(seed, "the seed", least=0)).generate_state(runs).tolist()
    results: dict[str, list[Run]] = {name: [] for name in estimators}
    failures = []
    with progress_bar("Simulating", progress) as report, warnings.catch_warnings():
        for category in ConvergenceWarning, InnovationWarning:  # the table tells both
            warnings.simplefilter("ignore", category)
        for number, run_seed in enumerate(seeds):
            for done, (name, factory) in enumerate(estimators.items(), 1):
                try:
                    results[name].append(experiment.run(factory, run_seed))
                except (SolveError, ArithmeticError, np.linalg.LinAlgError) as error:
                    failures.append((name, number, run_seed, str(error)))
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
                report((number + done / len(estimators)) / runs)
    return MonteCarlo(results, failures, scored.state_names, count, int(burn_in), confidence)


@dataclass(frozen=True)
class _Experiment:
    """This is what all runs share. The estimators get `given`, whose states are those of `model`."""

    given: tuple[Any, Noise, Prior]
    model: Model
    plant: Model
    true_noise: Noise
    true_prior: Prior
    scored_states: list[int]
    steps: int
    controller: Controller
    sensor: Sensor

    def run(self, factory: Factory, seed: int) -> Run:
        """Simulate with this seed's draws, step by step, since the input may depend on the estimate."""
        model = self.model
        _, _, prior = self.given
        plant = self.plant
        estimator = factory(*self.given)
        advance = plant.simulator(self.true_noise, self.true_prior, self.steps, seed)
        rng = np.random.default_rng([seed, 1])
        is_angle = plant.periodic_states[self.scored_states]
        state = prior.sized(model)[0]
        rows = []
        for step in range(1, self.steps + 1):
            u = plant.as_input(self.controller(step, state.copy()))
            truth, reading_error = advance(u)
            y = self.sensor(plant.output(truth, u) + reading_error, rng)

            started = time.perf_counter()
            estimate = estimator.step(y, u if plant.n_inputs else None)
            seconds = time.perf_counter() - started

            state = as_vector(estimate.state, model.n_states, "the estimate")
            if not np.isfinite(state).all():
                raise SolveError("the estimate is not finite", step)
            true_state = truth[self.scored_states]
            error = unwrapped(state, true_state, is_angle) - true_state
            is_solved = estimate.status == Status.SOLVED
            scores = *normalised_squares(error, estimate), breaks_bounds(state, model), is_solved, seconds
            rows.append((error, *scores))
        return Run._make(map(np.array, zip(*rows, strict=True)))


def _check_estimators(estimators: Any) -> None:
    if not (isinstance(estimators, Mapping) and estimators):
        raise InputError("name the estimators in a dictionary, such as {'mhe': mt.MHE, 'ekf': mt.EKF}")
    for name, factory in estimators.items():
        if not callable(factory):
            raise InputError(
                f"{name}: each run needs a new estimator, so pass its class, or a function of (model, noise, "
                "prior) such as functools.partial(mt.MHE, horizon=10)"
            )


def _scored_states(model: Model, plant: Model) -> list[int]:
    """Return where the true model has each of the model's states."""
    if (plant.n_inputs, plant.n_outputs) != (model.n_inputs, model.n_outputs):
        raise InputError("the true model must have as many inputs and outputs as the model")
    if plant.state_names == model.state_names:
        return list(range(model.n_states))
    if missing := [name for name in model.state_names if name not in plant.state_names]:
        raise InputError(f"the true model has no state {missing[0]!r}; give both models the same state_names")
    return [plant.state_names.index(name) for name in model.state_names]
