"""Writes the manual's two schematic pictures, `window.png` and `road.png`."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#888888"
ARROW = {"arrowstyle": "->", "color": "black"}


def draw_window(axes: Axes) -> None:
    steps = np.arange(15)
    states = 1.0 + 0.5 * np.sin(steps / 2.6)
    readings = states + np.random.default_rng(3).normal(0, 0.09, len(steps))
    first = 8
    past = slice(first + 1)
    axes.axvspan(first, steps[-1], color=BLUE, alpha=0.08)
    axes.plot(steps[past], states[past], ":", color=GREY)
    axes.plot(steps[past], readings[past], "x", color=GREY, label="readings that have left")
    axes.plot(steps[first + 1 :], readings[first + 1 :], "x", color="black", label="readings y")
    axes.plot(steps[first:], states[first:], "o-", color=BLUE, label="estimated states x")

    values = states[first] + np.linspace(-0.42, 0.42, 60)
    bell = np.exp(-(((values - states[first]) / 0.13) ** 2) / 2)
    axes.fill_betweenx(values, first - bell, first, color=ORANGE, alpha=0.4, linewidth=0)
    label = "The arrival cost summarises\nthe readings that have left."
    axes.annotate(label, (first - 0.3, states[first] - 0.17), (1.7, 0.4), arrowprops=ARROW)
    axes.text(first + 0.3, 1.62, "The window moves with time.")
    axes.annotate("", (steps[-1] + 0.8, 1.5), (steps[-1] - 1, 1.5), arrowprops=ARROW)

    axes.set(xlim=(-0.5, 15.2), ylim=(0.2, 1.8), yticks=[], ylabel="state")
    axes.set_xticks([0, first, steps[-1]], ["start of the record", "$x_0$", "$x_N$, now"])
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def draw_road(axes: Axes) -> None:
    cells = 4
    for cell in range(cells):
        axes.add_patch(Rectangle((cell, 0), 1, 1, facecolor="#eeeeee", edgecolor="black"))
    sites = (np.arange(3 * cells) + 0.5) / 3
    axes.plot(sites, np.full(len(sites), 0.5), "o", color=BLUE, markersize=4, label="site")
    axes.plot([0.25, 3.6], [1.12, 1.12], "v", color=ORANGE, markersize=9, label="detector")
    axes.annotate("", (2, 1.15), (1, 1.15), arrowprops={"arrowstyle": "|-|", "mutation_scale": 3})
    axes.text(1.5, 1.25, "cell", ha="center")
    axes.annotate("", (0, 0.5), (-0.4, 0.5), arrowprops=ARROW)
    axes.annotate("", (cells + 0.4, 0.5), (cells, 0.5), arrowprops=ARROW)
    axes.annotate("", (1, 0), (0.3, -0.7), arrowprops=ARROW)
    axes.annotate("", (3.7, -0.7), (3, 0), arrowprops=ARROW)
    axes.text(0.3, -0.95, "on-ramp", ha="center")
    axes.text(3.7, -0.95, "off-ramp", ha="center")
    axes.set(xlim=(-0.5, cells + 0.5), ylim=(-1.3, 2.0))
    axes.legend(loc="lower center", frameon=False)
    axes.set_axis_off()


def draw_diagram(axes: Axes) -> None:
    critical = 0.25
    axes.plot([0, critical, 1], [0, 1, 0], color="#cccccc", linewidth=7, label="equilibrium flow")
    axes.plot([0, critical, 1], [0, 1, 1], color=BLUE, label="demand")
    axes.plot([0, critical, 1], [1, 1, 0], "--", color=ORANGE, label="supply")
    axes.text(0.16, 0.45, "slope $v_f$")
    axes.text(0.68, 0.5, "slope $-c$")
    axes.set(xlim=(0, 1.03), ylim=(0, 1.6), xlabel="density")
    axes.set_xticks([0, critical, 1], ["0", "critical", "jam"])
    axes.set_yticks([0, 1], ["0", "capacity"])
    axes.set_ylabel("flow", labelpad=-30, y=0.3)
    axes.legend(loc="upper right", frameon=False, labelspacing=0.2)


if __name__ == "__main__":
    matplotlib.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    window = Figure(figsize=(8, 2.8), layout="constrained")
    draw_window(window.subplots())
    window.savefig(Path(__file__).with_name("window.png"))

    road = Figure(figsize=(8, 2.8), layout="constrained")
    left, right = road.subplots(1, 2, width_ratios=(3, 2))
    draw_road(left)
    draw_diagram(right)
    road.savefig(Path(__file__).with_name("road.png"))
