"""The worked problems of `models/`, against IPOPT."""

import runpy
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import mhe_traffic as mt
from tests.roads import ROOT

FILES = sorted(file for file in (ROOT / "models").glob("*.py") if "def experiment" in file.read_text())
STEPS = 30


def matrix(variances, size):
    return np.array(variances, float) if np.ndim(variances) == 2 else np.eye(size) * variances


def ipopt_optimum(problem, truth, readings, inputs):
    """The most likely states, the prior's included, one per row. The search starts from the truth."""
    model, noise, prior, opti = problem.model, problem.noise, problem.prior, ca.Opti()
    covariance = matrix(prior.covariance, model.n_states)
    size = np.sqrt(covariance.diagonal())
    process_std = np.sqrt(matrix(noise.process, model.n_disturbances or model.n_states).diagonal())
    information = np.linalg.inv(matrix(noise.measurement, model.n_outputs))
    scaled, draws = opti.variable(model.n_states, STEPS + 1), opti.variable(len(process_std), STEPS)
    x, w = np.diag(size) @ scaled, np.diag(process_std) @ draws
    cost = ca.bilin(np.linalg.inv(covariance), x[:, 0] - prior.mean) + ca.sumsqr(draws)
    for k, (y, u) in enumerate(zip(readings, inputs, strict=True)):
        if model.n_disturbances:
            following = model.disturbed_function(x[:, k], u, w[:, k])
        else:
            following = model.step_function(x[:, k], u) + w[:, k]
        opti.subject_to((x[:, k + 1] - following) / size == 0)
        residual = model.output_function(x[:, k + 1], *[u] * (model.output_function.n_in() - 1)) - y
        for angle in np.flatnonzero(model.is_angle).tolist():
            residual[angle] = ca.atan2(ca.sin(residual[angle]), ca.cos(residual[angle]))
        cost += ca.bilin(information, residual)
    for values, lower, upper in (x, model.lower, model.upper), (w, noise.lower, noise.upper):
        for row, (least, most) in enumerate(np.broadcast(lower, upper)):
            opti.subject_to(opti.bounded(least, values[row, :], most))
    opti.minimize(cost)
    opti.set_initial(scaled, (np.r_[truth[:1], truth] / size).T)
    exact = {"tol": 1e-11, "bound_relax_factor": 0, "print_level": 0, "sb": "yes"}
    opti.solver("ipopt", {"print_time": 0}, exact)
    return opti.solve().value(x).reshape(model.n_states, -1).T


@pytest.mark.filterwarnings("ignore::mhe_traffic.InnovationWarning")  # some first guesses are poor on purpose
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_window_of_the_whole_record_is_ipopts_optimum(file):
    problem = SimpleNamespace(**runpy.run_path(str(file), run_name="__main__"))
    truth, readings = problem.experiment(STEPS)
    inputs = np.empty((STEPS, 0)) if problem.inputs is None else problem.inputs[:STEPS]
    mhe = mt.MHE(problem.model, problem.noise, problem.prior, horizon=STEPS)
    last = [mhe.step(y, u) for y, u in zip(readings, inputs, strict=True)][-1]
    optimum = ipopt_optimum(problem, truth, readings, inputs)
    whole = mt.full_information(problem.model, problem.noise, problem.prior, readings, inputs)
    assert whole.converged.all()
    assert (abs(whole.states - optimum[1:]) / abs(optimum).max(axis=0)).max() < 1e-6
    assert last.status == "solved"
    assert (abs(last.trajectory - optimum) / abs(optimum).max(axis=0)).max() < 1e-6
