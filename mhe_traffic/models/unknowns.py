"""Some keys of a road file may be unknown. They are then constants at the end of a model's state."""

from collections.abc import Iterable, Sequence
from copy import copy
from itertools import product
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic import ops, tuning
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import MOST_LEAVING
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.time_steps import largest_stable_step_s

RELAXATION_TIME = "relaxation_time_s"
_UNITS = {"km_h": "km/h", "veh_km": "veh/km", "veh_h": "veh/h", "_s": "s"}
_NARROWING = 0.9  # of a bound's distance from the road's value, in each round


class Unknown(NamedTuple):
    """This is one parameter. `key` is the road file's, and `ramp` the number of a split's ramp."""

    name: str
    key: str
    value: float
    std: float
    lower: float
    upper: float
    ramp: int | None = None

    @property
    def unit(self) -> str:
        """Return the unit that the key ends with."""
        return next((unit for ending, unit in _UNITS.items() if self.key.endswith(ending)), "")


class Unknowns:
    """These are the parameters of one road, in the user's order.

    Args:
        names: keys of the road's `[diagram]`, `relaxation_time_s`, "NAME.split" for the ramp of that name, or
            "split" for every ramp.
        has_relaxation: whether the model has a relaxation time.
    """

    def __init__(self, grid: Grid, names: str | Sequence[str], has_relaxation: bool) -> None:
        self._grid = grid
        choices = _choices(grid, has_relaxation)
        self.parameters: list[Unknown] = []
        splits = [key for key, choice in choices.items() if choice.ramp is not None]
        for name in [names] if isinstance(names, str) else names:
            keys = splits if name == "split" else [str(name).removeprefix("diagram.").removeprefix("ramp.")]
            if not (keys and choices.keys() >= set(keys)):
                raise InputError(f"{name!r} cannot be unknown on this road; choose from {', '.join(choices)}")
            self.parameters += [choices[key]._replace(name=name if len(keys) == 1 else key) for key in keys]
        if len({(unknown.key, unknown.ramp) for unknown in self.parameters}) < len(self.parameters):
            raise InputError("a key is given twice as unknown")
        self._narrow(time_step_s=0.0)

    def __len__(self) -> int:
        return len(self.parameters)

    def column(self, field: str) -> Array:
        """Return one field of every parameter."""
        return np.array([getattr(unknown, field) for unknown in self.parameters], dtype=float)

    def grid_at(self, values: Iterable[Values]) -> Grid:
        """Return the grid with these values, unchecked. Each may be a symbol, or a row of numbers."""
        if not self.parameters:
            return self._grid
        road = self._grid.road
        given = {unknown.key: value for unknown, value in zip(self.parameters, values, strict=True)}
        diagram = road.diagram.model_copy(
            update={key: given[key] for key in given.keys() & dict(road.diagram)}
        )
        grid = copy(self._grid)
        grid.road = road.model_copy(
            update={RELAXATION_TIME: given.get(RELAXATION_TIME, road.relaxation_time_s)}
        )
        grid.diagrams = [diagram if own is road.diagram else own for own in grid.diagrams]
        return grid

    def splits_at(self, values: Sequence[Values]) -> Values:
        """Return a column with each ramp's split, for symbols as values."""
        given = {unknown.ramp: value for unknown, value in zip(self.parameters, values, strict=True)}
        splits = self._grid.splits[:, None]
        if given.keys() <= {None}:
            return splits
        return ops.stack([given.get(ramp, split) for ramp, split in enumerate(splits)])

    def largest_stable_step_s(self) -> float:
        """Return the step that is stable for all values within the bounds."""
        return min(largest_stable_step_s(self.grid_at(corner)) for corner in self._corners())

    def fit_to(self, time_step_s: float) -> None:
        """Narrow the bounds until this time step is stable within them. It must be at the road's values."""
        wanted = list(self.parameters)
        wanted_step_s = self.largest_stable_step_s()
        self._narrow(time_step_s)
        for number, (before, after) in enumerate(zip(wanted, self.parameters, strict=True)):
            lower = max(before.lower, before.value - before.std)
            upper = min(before.upper, before.value + before.std)
            if after.lower > lower or after.upper < upper:
                raise InputError(
                    f"a time step of {time_step_s:g} s is stable only while {after.name} lies between "
                    f"{after.lower:.4g} and {after.upper:.4g}; take a step of {wanted_step_s:.2g} s or less"
                )
            if after.key == RELAXATION_TIME:  # any shorter one acts like the time step
                self.parameters[number] = after._replace(
                    lower=min(max(after.lower, time_step_s), after.value)
                )

    def _corners(self) -> list[Array]:
        """Return the diagram's figures at their bounds and values, first where the fewest change."""
        values = self.column("value")
        figures = dict(self._grid.road.diagram)
        sides = [(u.value, u.lower, u.upper) if u.key in figures else (u.value,) for u in self.parameters]
        return sorted(map(np.array, product(*sides)), key=lambda corner: (corner != values).sum())

    def _narrow(self, time_step_s: float) -> None:
        """Pull in the bounds that make an impossible diagram, or one for which the time step is unstable."""
        while (corner := self._forbidden_corner(time_step_s)) is not None:
            for number, (unknown, bound) in enumerate(zip(self.parameters, corner, strict=True)):
                nearer = unknown.value + _NARROWING * (bound - unknown.value)
                nearer = unknown.value if np.isclose(nearer, unknown.value) else nearer
                if bound < unknown.value:
                    self.parameters[number] = unknown._replace(lower=nearer)
                elif bound > unknown.value:
                    self.parameters[number] = unknown._replace(upper=nearer)

    def _forbidden_corner(self, time_step_s: float) -> Array | None:
        for corner in self._corners():
            grid = self.grid_at(corner.tolist())
            is_possible = all(map(_is_possible, set(grid.diagrams)))
            if not (is_possible and time_step_s <= largest_stable_step_s(grid) * (1 + 1e-9)):
                return corner
        return None


def _choices(grid: Grid, has_relaxation: bool) -> dict[str, Unknown]:
    road = grid.road
    choices = {}
    if any(diagram is road.diagram for diagram in grid.diagrams):
        for key, value in road.diagram.figures().items():
            factor = tuning.UNKNOWN_DIAGRAM_FACTOR
            std = tuning.UNKNOWN_DIAGRAM_SHARE * value
            choices[key] = Unknown(key, key, value, std, value / factor, value * factor)
    if has_relaxation:
        value = road.relaxation_time_s
        factor = tuning.UNKNOWN_RELAXATION_FACTOR
        std = tuning.UNKNOWN_RELAXATION_SHARE * value
        choices[RELAXATION_TIME] = Unknown(
            RELAXATION_TIME, RELAXATION_TIME, value, std, value / factor, value * factor
        )
    for number, ramp in enumerate(road.ramps):
        name = f"{ramp.name}.split"
        upper = max(MOST_LEAVING, ramp.split)
        choices[name] = Unknown(name, "split", ramp.split, tuning.UNKNOWN_SPLIT_SHARE, 0, upper, number)
    return choices


def _is_possible(diagram: Diagram) -> bool:
    try:
        type(diagram)(**dict(diagram))
    except ValueError:
        return False
    return True
