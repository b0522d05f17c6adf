"""A linear system's exact answers, from one joint Gaussian over all its steps. Nothing here is recursive."""

import numpy as np
from scipy.linalg import block_diag

import mhe_traffic as mt


def joint(system, us):
    """The mean and covariance of the states of steps 0 to N, end to end."""
    size, steps = len(system.A), len(us) + 1
    response = np.linalg.inv(np.eye(size * steps) - np.kron(np.eye(steps, k=-1), system.A))
    mean = response @ np.concatenate([system.mean, *(system.B @ u for u in us)])
    return mean, response @ block_diag(system.P, *[system.Q] * len(us)) @ response.T


def posterior(system, observations, us):
    """Each step's mean and standard deviations from step 1 on, given the observations of the first steps."""
    mean, covariance = joint(system, us)
    size, rows, values, variances = len(system.A), [], [], []
    for step, seen in enumerate(observations, 1):
        for output, span, delay in zip(seen.outputs, seen.spans, seen.delays, strict=True):
            weights = np.zeros(len(us) + 1)
            weights[step - delay - span + 1 : step - delay + 1] = 1 / span
            rows.append(np.kron(weights, system.C[output]))
        values += list(seen.values)
        variances += list(seen.variances)
    H = np.reshape(rows, (-1, len(mean)))
    gain = np.linalg.solve(H @ covariance @ H.T + np.diag(variances), H @ covariance).T
    std = np.sqrt((covariance - gain @ H @ covariance).diagonal())
    return (mean + gain @ (values - H @ mean)).reshape(-1, size)[1:], std.reshape(-1, size)[1:]


def filtered(system, observations, us):
    """The same from the readings up to each step."""
    steps = [np.array(posterior(system, observations[:k], us[:k]))[:, -1] for k in range(1, len(us) + 1)]
    return np.swapaxes(steps, 0, 1)


def observed(system, steps, timing, seed=0):
    """Observations and inputs of a random run. `timing(step, rng)` lists (output, span, delay) triples."""
    rng = np.random.default_rng(seed)
    us = rng.standard_normal((steps, 1))
    outputs = rng.multivariate_normal(*joint(system, us)).reshape(steps + 1, -1) @ system.C.T
    observations = []
    for step in range(1, steps + 1):
        which, spans, delays = np.reshape(timing(step, rng), (-1, 3)).astype(int).T
        ends = step - delays + 1
        means = [outputs[end - span : end, i].mean() for i, span, end in zip(which, spans, ends, strict=True)]
        values = rng.normal(means, np.sqrt(system.R[which]))
        observations.append(mt.Observation(which, values, system.R[which], spans, delays=delays))
    return observations, us
