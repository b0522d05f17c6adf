"""How much each method depends on its noise levels (section 5.5.1), with seven sensors."""

from vishnoi_setup import ALWAYS, LEVELS, SPREAD, run, show, traffic

GRID = [(0.003, 0.03), (0.003, 0.001), (0.01, 0.003), (0.01, 0.001), (0.03, 0.003), (0.1, 0.003)]

for case in map(traffic, ("free", "jam")):
    record = case.record([*ALWAYS, *SPREAD[7]])
    lines = {
        f"process {levels[0]}, reading {levels[1]}": {
            method: case.error(run(case.estimator(method, levels=levels), record)) for method in LEVELS
        }
        for levels in GRID
    }
    show(f"Error by noise levels, {case.name}", lines)
