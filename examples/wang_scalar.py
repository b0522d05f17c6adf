"""The scalar benchmark (17) of Wang, Fan and Work (2016): a fault that the filters take to be ever rarer."""

import numpy as np

import mhe_traffic as mt

FILTERS = {"emmpf": mt.EMMPF, "mmpf": mt.MMPF, "imm-pf": mt.IMMPF, "imm-enkf": mt.IMMEnKF}
STEPS, RUNS, STD = 100, 5, 0.1


def model_with(fault):
    return mt.Model(
        lambda x, u: 0.5 * x + 25 * x / (1 + x**2) + u + fault, lambda x: x**2 / 20, states=1, inputs=1
    )


def record(models, rng):
    """The true states and the steps' readings and inputs. The fault lasts from step 31 to step 60."""
    state, states, steps = np.ones(1), [], []
    for n in range(1, STEPS + 1):
        model, u = models[30 < n <= 60], [8 * np.cos(1.2 * n)]
        state = model.step(state, u) + STD * rng.standard_normal()
        states.append(state)
        steps.append((model.output(state) + STD * rng.standard_normal(), u))
    return np.array(states), steps


def mean_error(kind, models, rarity):
    switching = mt.SwitchingModel(models, [[1 - rarity, rarity], [rarity, 1 - rarity]])
    errors = []
    for run in range(RUNS):
        states, steps = record(models, np.random.default_rng(1000 + run))
        estimator = kind(switching, mt.Noise(STD**2, STD**2), mt.Prior([1.0], STD**2), members=100, seed=run)
        errors.append(np.abs([estimator.step(y, u).state for y, u in steps] - states).mean())
    return np.mean(errors)


if __name__ == "__main__":
    models = [model_with(0), model_with(5)]
    print("| Fault probability |", " | ".join(FILTERS), "|\n" + "|---" * (1 + len(FILTERS)) + "|")
    for rarity in (0.5, 0.3, 0.1, 0.01, 0.001, 0.0001):
        print(f"| {rarity:g} |", *(f"{mean_error(kind, models, rarity):.2f} |" for kind in FILTERS.values()))
