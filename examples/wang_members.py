"""Wang, Fan and Work, figure 6: error and run time against the number of samples, with a rare fault."""

import time

from studies import Finding, main
from wang_setup import FILTERS, scalar_error

MEMBERS = (10, 30, 100, 300, 1000, 3000, 10_000, 30_000)


def findings(seeds):
    emmpf, mmpf, enkf = (scalar_error(name, seeds, members=30) for name in FILTERS)
    yield Finding(
        "With few samples the EMMPF is the most accurate",
        f"with 30: EMMPF {emmpf:.2f}, MMPF {mmpf:.2f}, IMM EnKF {enkf:.2f}",
        [emmpf < mmpf / 1.5, emmpf < enkf / 1.5],
    )
    many = scalar_error("mmpf", seeds, members=MEMBERS[-1])
    yield Finding(
        "The MMPF catches up once its particles outnumber the odds against a fault",
        f"{many:.2f} with {MEMBERS[-1]:,}",
        many < 1.5 * emmpf,
    )


def draw(figure, seeds):
    accuracy, pace = figure.subplots(1, 2)
    for name in FILTERS:
        errors, seconds = [], []
        for members in MEMBERS:
            started = time.process_time()
            errors.append(scalar_error.__wrapped__(name, seeds, members=members))
            seconds.append((time.process_time() - started) / (3 * len(seeds)))
        accuracy.loglog(MEMBERS, errors, "o-", label=name)
        pace.loglog(MEMBERS, seconds, "o-")
    accuracy.set(xlabel="samples", ylabel="mean absolute error")
    pace.set(xlabel="samples", ylabel="CPU time for 100 steps, s")
    accuracy.legend()


if __name__ == "__main__":
    main()
