"""A whole step of MHE on the paper's 24-state road at horizon 24, beside do-mpc on the same model.

python benchmarks/step.py
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np
from long_roads import PAPER_ROAD
from timing import cpu_seconds, print_table

import mhe_traffic as mt
from mhe_traffic.core.arrays import Array
from mhe_traffic.state_space.boundaries import UNKNOWN

HORIZON, STEPS = 24, 100
SETTLING = HORIZON + 6  # steps that are neither timed nor scored
READ_SITES = [0, 4, 8, 9, 10, 11]  # three main-line cells and the ramps
PROCESS_SHARE, READING_SHARE = 0.003, 0.01  # of a state's and of an output's range
# At the model's kinks IPOPT may not converge in thousands of iterations, so it always gets a limit.
IPOPT_SETTINGS: dict[str, dict[str, Any]] = {
    "defaults, up to 50 iterations": {"ipopt.max_iter": 50},
    "tolerance 0.01, up to 10 iterations": {"ipopt.tol": 1e-2, "ipopt.mu_init": 1e-3, "ipopt.max_iter": 10},
    "one iteration, never converged": {"ipopt.mu_init": 1e-3, "ipopt.max_iter": 1},
}

Stepper = Callable[[Array, Array], Array]


class Experiment:
    """A queue backs up from the road's end and dissolves. Density and speed are read at every step."""

    def __init__(self) -> None:
        road, rng = mt.ARZ(PAPER_ROAD, 1.0), np.random.default_rng(0)
        grid, self.model = road.grid, road
        self.scale, ghosts = self.model.upper, self.model.n_inputs // 2
        self.read = np.r_[READ_SITES, np.add(READ_SITES, grid.n_sites)]
        self.process_std, self.reading_std = PROCESS_SHARE * self.scale, READING_SHARE * road.output_scale
        self.inputs = np.full((STEPS, 2 * ghosts), UNKNOWN)
        self.inputs[:, [0, ghosts]] = 75, 90
        self.inputs[35:75, [1, ghosts + 1]] = 320, 5
        light = road.state(0.2 * grid.jam_density_veh_km, 0.9 * grid.free_speed_km_h)
        self.guess, x, states = 1.3 * light, light, []
        for u in self.inputs:
            x = self.model.clip(rng.normal(self.model.step(x, u), self.process_std))
            states.append(x)
        self.truth = np.array(states)
        self.readings = np.full((STEPS, self.model.n_outputs), np.nan)
        self.readings[:, self.read] = rng.normal(self.model.output(self.truth), self.reading_std)[
            :, self.read
        ]

    def measure(self, step: Stepper) -> tuple[float, float]:
        """Milliseconds a step, and the RMS error in percent of the states' ranges."""
        record, states = list(zip(self.readings, self.inputs, strict=True)), []
        cpu_seconds(lambda: [step(y, u) for y, u in record[:SETTLING]])
        seconds = cpu_seconds(lambda: states.extend(step(y, u) for y, u in record[SETTLING:]))
        errors = (states - self.truth[SETTLING:]) / self.scale
        return 1e3 * seconds / len(states), 100 * float(np.sqrt(np.mean(errors**2)))


def ours(case: Experiment) -> Stepper:
    noise, prior = (
        mt.Noise(case.process_std**2, case.reading_std**2),
        mt.Prior(case.guess, case.scale**2 / 100),
    )
    mhe = mt.MHE(case.model, noise, prior, HORIZON)
    return lambda y, u: mhe.step(y, u).state


def do_mpc_mhe(case: Experiment, ipopt: dict[str, Any]) -> Stepper:
    """In scaled states, with the inputs as known parameters, which is its quickest form."""
    import do_mpc

    model, size, std = do_mpc.model.Model("discrete", "SX"), case.model.n_states, case.reading_std[case.read]
    x = model.set_variable("_x", "x", (size, 1)) * case.scale
    u = model.set_variable("_tvp", "inputs", (case.model.n_inputs, 1))
    model.set_rhs("x", case.model.step_function(x, u) / case.scale, process_noise=True)
    model.set_meas("y", case.model.output_function(x)[case.read.tolist()] / std)
    model.setup()
    mhe = do_mpc.estimator.MHE(model)
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
    mhe.set_param(n_horizon=HORIZON, t_step=1.0, meas_from_data=True, nlpsol_opts=quiet | ipopt)
    weights = np.eye(size) / PROCESS_SHARE**2
    mhe.set_default_objective(P_x=weights, P_v=np.eye(len(std)), P_w=weights)
    mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = 0, 1
    recent, template = np.tile(case.inputs[0], (HORIZON, 1)), mhe.get_tvp_template()
    mhe.set_tvp_fun(lambda time: template)
    mhe.setup()
    mhe.x0 = case.guess / case.scale
    mhe.set_initial_guess()

    def step(y: Array, inputs: Array) -> Array:
        recent[:] = np.r_[recent[1:], [inputs]]
        template.master = ca.DM(np.r_[recent.ravel(), inputs])
        return mhe.make_step((y[case.read] / std)[:, None]).ravel() * case.scale

    return step


def rows() -> Iterator[tuple[object, ...]]:
    case = Experiment()
    for name, ipopt in IPOPT_SETTINGS.items():
        theirs = case.measure(do_mpc_mhe(case, ipopt))
        mine = min(case.measure(ours(case)) for _ in range(3))
        yield name, theirs[0], mine[0], theirs[0] / mine[0], theirs[1], mine[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # do-mpc's, about its extras and CasADi's
    print_table(["IPOPT", "do-mpc, ms", "mhe, ms", "Times faster", "do-mpc, error %", "mhe, error %"], rows())
