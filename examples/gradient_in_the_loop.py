"""The closed-loop error of MHE with an accelerated gradient method, against its iterations per step."""

from functools import partial

import mhe_traffic as mt


class AcceleratedGradient:
    name = "accelerated gradient"

    def __init__(self, iterations):
        self.iterations = iterations

    def solve(self, problem, start):
        step = 0.5 / abs(problem.H).sum(axis=1).max()  # one over a bound on the gradient's Lipschitz constant
        z = ahead = start
        for k in range(self.iterations):
            previous, z = z, problem.clip(ahead - step * problem.gradient(ahead))
            ahead = z + k / (k + 3) * (z - previous)
        return mt.Solution(z, mt.Status.ITERATION_LIMIT, self.iterations)


# One tank drains into a second, whose level alone is read.
tanks = mt.Model.linear([[0.95, 0], [0.1, 0.9]], C=[0, 1], lower=0, upper=10)
noise, prior = mt.Noise([0.3**2, 0.05**2], 0.2**2), mt.Prior([2, 2], 1.0)
estimators = {k: partial(mt.MHE, solver=AcceleratedGradient(k), inexact=True) for k in (1, 3, 10, 30, 100)}
trial = mt.monte_carlo({**estimators, "exact": mt.MHE}, tanks, noise, prior, steps=40, runs=8)
print(trial)

rmse = trial.table["rmse"]
axes = rmse.drop("exact").rename(int).plot(logx=True, marker="o", label=AcceleratedGradient.name)
axes.axhline(rmse["exact"], color="black", linestyle="--", label="exact")
axes.set(xlabel="Iterations per step", ylabel="RMSE")
axes.legend()
axes.figure.savefig("gradient_in_the_loop.png")
