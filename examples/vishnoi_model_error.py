"""Classic MHE with and without its term for the model's error (section 4.1.5)."""

from vishnoi_setup import ALWAYS, SPREAD, run, show, traffic

SETTINGS = {"with model error": {}, "without": {"model_weight": None}}

lines = {}
for case in map(traffic, ("free", "jam")):
    record = case.record([*ALWAYS, *SPREAD[7]])
    lines[case.name] = {
        name: case.error(run(case.estimator("classic MHE", **settings), record))
        for name, settings in SETTINGS.items()
    }
show("NRMSE in free traffic and SRMSE in the jam", lines)
