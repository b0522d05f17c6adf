"""The error by how wrong the first guess is (section 5.6.3, figures 7 and 8)."""

from vishnoi_setup import ALWAYS, LEVELS, SPREAD, run, show, traffic

case = traffic("free")
record = case.record([*ALWAYS, *SPREAD[7]])
guesses = {f"{off} std too high": case.states[0] + off * case.states.std(axis=0) for off in (0, 2, 5, 10)}
runs = {
    name: {method: run(case.estimator(method, guess), record) for method in LEVELS}
    for name, guess in guesses.items()
}
for skipped in (0, 9 * len(record) // 20):
    lines = {
        name: {m: case.error(states, skipped) for m, states in line.items()} for name, line in runs.items()
    }
    show(f"NRMSE from {skipped} s on, by the error of each state's first guess", lines)
