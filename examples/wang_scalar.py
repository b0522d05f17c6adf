"""Wang, Fan and Work, figure 4: a fault that the filters take to be ever rarer, at usual and at low noise."""

from studies import Finding, main
from wang_setup import FILTERS, USUAL_STD, scalar_error

RARITIES, LOW_STD = (0.5, 0.3, 0.1, 0.01, 0.001, 0.0001), 0.001


def findings(seeds):
    emmpf, mmpf, enkf = (scalar_error(name, seeds) for name in FILTERS)
    yield Finding(
        "The MMPF misses a rare fault, and the EMMPF does not",
        f"error {mmpf:.2f} against {emmpf:.2f}, at a probability of 0.0001",
        mmpf > 5 * emmpf,
    )
    common = [scalar_error(name, seeds, rarity=0.3) for name in ("emmpf", "mmpf")]
    yield Finding(
        "Where faults are taken to be common, the two do alike",
        "EMMPF {:.2f}, MMPF {:.2f}, at 0.3".format(*common),
        max(common) < 1.5 * min(common),
    )
    yield Finding(
        "The IMM EnKF errs far more than the EMMPF", f"{enkf:.2f} against {emmpf:.2f}", enkf > 1.5 * emmpf
    )
    low_emmpf, low_enkf = (scalar_error(name, seeds, std=LOW_STD) for name in ("emmpf", "imm-enkf"))
    yield Finding(
        "At low noise the IMM EnKF improves, and is as good as the EMMPF",
        f"{low_enkf:.4f} against {low_emmpf:.4f}, with noise of {LOW_STD}",
        [low_enkf < enkf / 2, low_enkf < 1.5 * low_emmpf],
    )


def draw(figure, seeds):
    for axes, std in zip(figure.subplots(1, 2), (USUAL_STD, LOW_STD), strict=True):
        for name in FILTERS:
            axes.loglog(RARITIES, [scalar_error(name, seeds, r, std=std) for r in RARITIES], "o-", label=name)
        axes.set(title=f"noise of {std}", xlabel="probability of a fault", ylabel="mean absolute error")
        axes.legend()


if __name__ == "__main__":
    main()
