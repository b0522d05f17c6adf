"""`ARZ` and `CTM` share a road's cells, with its boundaries as inputs and its readings as outputs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_numbers, check_memory
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.formulas import Formula
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.state_space import Labels
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.io.readings_file import read_readings
from mhe_traffic.io.road_file import read_road
from mhe_traffic.io.sources import Source
from mhe_traffic.models.boundaries import UNKNOWN, Boundaries
from mhe_traffic.models.road_model import RoadModel, first_guess, site_outputs
from mhe_traffic.models.unknowns import Unknowns
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import COLUMNS, DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.schemes.scheme import Scheme
from mhe_traffic.traffic.time_steps import choose_time_step_s, step_of
from mhe_traffic.traffic.tuning import (
    PUBLISHED_MODEL_ERROR_SHARE,
    PUBLISHED_PRIOR_SHARE,
    PUBLISHED_READING_ERROR_SHARE,
)

Data = Source | Sequence[Source] | Readings

UNITS = {"density": "veh/km", "speed": "km/h", "flow": "veh/h", "relative flow": "veh/h"}
_OUTPUTS = ("density", "speed", "flow")
_NO_READINGS = Readings.from_frame(pd.DataFrame(columns=COLUMNS))


class CellModel(Model, ABC):
    """This models a road's cells: those of the main line in driving order, then each ramp's.

    A state, an input and an output each hold one quantity for all places, then the next quantity. Outputs
    are density, speed and flow at every site, which is a cell where the road states its cells. Inputs
    describe the traffic before the main line, after it, and beyond each ramp. A negative input is unknown:
    the road's nearest cell stands in, and an on-ramp is fed its `split`. The `unknown` keys follow the
    states.

    Attributes:
        road: the `Road`. Nothing is fitted: what its file leaves out has the default of a usual freeway.
        time_step_s: the length of a step.
        output_scale: each output's range.
    """

    _SCHEME: ClassVar[type[Scheme]]
    _STATES: ClassVar[tuple[str, ...]]
    _INPUTS: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        road: PathLike | Mapping[str, Any] | Road | Grid,
        time_step_s: float | None = None,
        *,
        unknown: str | Sequence[str] = (),
    ) -> None:
        self.grid = grid = road if isinstance(road, Grid) else Grid(read_road(road))
        self.road = grid.road
        self._unknowns = unknowns = Unknowns(grid, unknown, has_relaxation="speed" in self._INPUTS)
        if time_step_s is None:
            time_step_s = self.road.time_step_s or choose_time_step_s(
                grid, self.road.reading_interval_s, unknowns.largest_stable_step_s()
            )
        self.time_step_s = time_step_s
        self._scheme = self._SCHEME(grid, time_step_s)
        unknowns.fit_to(time_step_s)
        self._ranges = self._upper_bounds(grid)
        jam = grid.jam_density_veh_km
        free = grid.free_speed_km_h
        self.output_scale = np.concatenate([grid.site_weights @ size for size in (jam, free, jam * free / 4)])
        cells = [
            f"{link} {number}" for link, number in zip(self.cells["link"], self.cells["cell"], strict=True)
        ]
        sites = [f"{link} {number}" for link, number in zip(grid.site_link, grid.site_number, strict=True)]
        ends = ["before main", "after main"]
        ends += [f"{'before' if ramp.kind == 'on' else 'after'} {ramp.name}" for ramp in self.road.ramps]
        states, inputs, outputs = (
            _labels(quantities, places)
            for quantities, places in ((self._STATES, cells), (self._INPUTS, ends), (_OUTPUTS, sites))
        )
        states += [(parameter.name, parameter.unit) for parameter in unknowns.parameters]
        upper = unknowns.column("upper")
        super().__init__(
            self._step_formula,
            lambda x: site_outputs(grid, *self._fields(*self._scheme_and_traffic(x))),
            states=len(states),
            inputs=len(inputs),
            lower=np.r_[np.zeros_like(self._ranges), unknowns.column("lower")],
            upper=np.r_[self._upper_bounds(unknowns.grid_at(upper.tolist())), upper],
            scale=np.r_[self._ranges, upper],
            parameters=len(unknowns),
        )
        self.state_names, self.state_units = zip(*states, strict=True)
        self.input_names, self.input_units = zip(*inputs, strict=True)
        self.output_names, self.output_units = zip(*outputs, strict=True)

    @cached_property
    def cells(self) -> pd.DataFrame:
        """Return one line per cell: its `link`, its number `cell` from 1, and its centre `position_m`."""
        counts = [len(cells) for cells in self.grid.link_cells]
        numbers = np.concatenate([1 + np.arange(count) for count in counts])
        links = np.repeat(self.road.links, counts)
        return pd.DataFrame({"link": links, "cell": numbers, "position_m": self.grid.position_m})

    @property
    def cell_lengths_m(self) -> Array:
        """Return the length of each of `cells`."""
        return self.grid.length_m.copy()

    @cached_property
    def noise(self) -> Noise:
        """Return variances to start from: 1 % of the range for a reading, and 0.5 % for the model in 1 s.

        An unknown key has no process noise, so it is constant.
        """
        std = PUBLISHED_MODEL_ERROR_SHARE * np.sqrt(self.time_step_s) * self._ranges
        process = self._variances(np.r_[std, np.zeros(self.n_parameters)])
        return Noise(process, (PUBLISHED_READING_ERROR_SHARE * self.output_scale) ** 2)

    def prior(self, readings: Data | None = None) -> Prior:
        """Return a guess good to 10 % of the range: lines between the earliest readings, or light traffic.

        An unknown key starts at the road's value. Its standard deviation is 15 % of that in the diagram, half
        of it for the relaxation time, and 0.1 for a split.
        """
        std = np.r_[PUBLISHED_PRIOR_SHARE * self._ranges, self._unknowns.column("std")]
        return Prior(self.first_guess(readings), self._variances(std))

    def first_guess(self, readings: Data | None = None) -> Array:
        """Return the mean of `prior`."""
        first = self._read(_NO_READINGS if readings is None else readings)
        first = first[first.time_s == first.time_s.min(initial=np.inf)]
        return self.clip(self.state(*first_guess(self.grid, first)))

    def with_output(
        self, output: Formula, names: Labels = None, units: Labels = None, *, angles: ArrayLike = ()
    ) -> Self:
        """Do as `Model.with_output`. A new output's `noise` is 1 % of its value in light traffic."""
        twin = super().with_output(output, names, units, angles=angles)
        for name in "noise", "_system":
            vars(twin).pop(name, None)
        sizes = np.abs(twin.output(self.first_guess())[self.n_outputs :])
        twin.output_scale = np.r_[self.output_scale, np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)]
        return twin

    def state(self, density_veh_km: ArrayLike, speed_km_h: ArrayLike | None = None) -> Array:
        """Return the state with this density, for all lanes, and this speed, by default the diagram's.

        Each is one number, (cells,) or (rows, cells). The result is (states,) or (rows, states). An unknown
        key gets the road's value.
        """
        density = self._per_cell(density_veh_km, "density_veh_km")
        speed = self._per_cell(0.0 if speed_km_h is None else speed_km_h, "speed_km_h")
        try:
            density, speed = np.broadcast_arrays(density, speed)
        except ValueError:
            raise InputError(f"there are {len(density)} rows of density and {len(speed)} of speed") from None
        columns = np.atleast_2d(density).T
        speeds = self._scheme.equilibrium_speed(columns) if speed_km_h is None else np.atleast_2d(speed).T
        parameters = self._unknowns.column("value")[:, None].repeat(columns.shape[1], axis=1)
        return np.r_[self._state(columns, speeds), parameters].T.reshape(*density.shape[:-1], -1)

    def density_and_speed(self, x: ArrayLike) -> tuple[Array, Array]:
        """Return each cell's density in veh/km and speed in km/h, from (states,) or (rows, states).

        It also takes CasADi symbols, to write a further output with.
        """
        if isinstance(x, ca.SX | ca.MX):
            return self._fields(*self._scheme_and_traffic(x))
        density, speed = self._fields(*self._scheme_and_traffic(self._state_rows(x).T))
        shape = *np.shape(x)[:-1], -1
        return density.T.reshape(shape).copy(), speed.T.reshape(shape)

    def times_s(self, readings: Data) -> Array:
        """Return the time at which each step of `ys_and_us` ends."""
        return self._steps_of(self._read(readings))[1:] * self.time_step_s

    def ys_and_us(self, readings: Data) -> tuple[Array, Array]:
        """Return the (steps, outputs) and the (steps, inputs) that a file or table of readings gives.

        A reading counts at the step in which its interval ends, and NaN is "not measured". Readings of one
        site and step are averaged. Flow is left out where density and speed give it. The inputs hold the
        latest reading of the detector at each end of the road, and are unknown where there is none. Further
        outputs are NaN.
        """
        read = self._read(readings)
        boundaries = Boundaries(self.grid, self.time_step_s)
        steps = self._steps_of(read)
        values = read.completed()
        own_steps = step_of(read.time_s, self.time_step_s)
        values[np.isfinite(values[:, DENSITY]) & np.isfinite(values[:, SPEED]), FLOW] = np.nan
        sums, counts = np.zeros((2, len(steps) - 1, 3, self.grid.n_sites))
        index: Any = own_steps - steps[1], slice(None), self.grid.sites_of(read)
        np.add.at(sums, index, np.nan_to_num(values))
        np.add.at(counts, index, np.isfinite(values))
        ys = (sums / np.where(counts, counts, np.nan)).reshape(len(sums), -1)
        ys = np.pad(ys, ((0, 0), (0, self.n_outputs - ys.shape[1])), constant_values=np.nan)
        ends = pairwise(own_steps.searchsorted(steps, side="right"))
        return ys, np.array([boundaries.advance(read[start:end])[: self.n_inputs] for start, end in ends])

    def as_input(self, u: ArrayLike | None) -> Array:
        """Check one step's input. If it is left out, all boundaries are unknown."""
        return super().as_input(np.full(self.n_inputs, UNKNOWN) if u is None else u)

    def _step_formula(self, x: Values, u: Values) -> Values:
        parameters = self._parameters(x)
        splits = self._unknowns.splits_at(parameters)
        return ops.stack([self._next_state(*self._scheme_and_traffic(x), u, splits), *parameters])

    def _parameters(self, x: Values) -> list[Values]:
        return [ops.rows(x, row) for row in range(len(self._ranges), x.shape[0])]

    def _scheme_and_traffic(self, x: Values) -> tuple[Scheme, Values]:
        """Split states in columns into the scheme with their parameters, and the cells' own states."""
        return self._scheme.on(self._unknowns.grid_at(self._parameters(x))), x[: len(self._ranges), :]

    @abstractmethod
    def _upper_bounds(self, grid: Grid) -> Array: ...

    @abstractmethod
    def _next_state(self, scheme: Scheme, x: Values, u: Values, splits: Values) -> Values: ...

    @abstractmethod
    def _fields(self, scheme: Scheme, x: Values) -> tuple[Values, Values]:
        """Return density and speed, from the cells' states in columns."""

    @abstractmethod
    def _state(self, density: Array, speed: Array) -> Array:
        """Return states in columns, from density and speed in columns."""

    @abstractmethod
    def _variances(self, std: Array) -> Array:
        """Return the variances or covariance matrix of errors that are independent from cell to cell."""

    def _read(self, readings: Data) -> Readings:
        return read_readings(readings, self.road)

    def _steps_of(self, readings: Readings) -> Array:
        """Return the steps from 0, where the earliest reading's interval starts, to the last reading."""
        if not len(readings):
            raise InputError("there are no readings")
        ends = step_of(readings.time_s, self.time_step_s)
        starts = ends - np.maximum(np.round(readings.interval_s / self.time_step_s), 1).astype(int)
        steps = int(ends.max() - starts.min())
        check_memory(2 * steps * self.n_outputs, f"a table of {steps:,} steps", "take a part of the record")
        return np.arange(starts.min(), ends.max() + 1)

    def _per_cell(self, value: ArrayLike, name: str) -> Array:
        numbers = as_numbers(value, name)
        cells = self.grid.n_cells
        if numbers.ndim > 2 or numbers.shape[-1:] not in ((), (1,), (cells,)):
            raise InputError(f"{name} has shape {numbers.shape}; the road has {cells} cells, with its ramps")
        return numbers * np.ones(cells)


class PublishedRoadModel(RoadModel):
    """This serves a `CellModel` to `estimate` or `stream`, which give it the readings step by step."""

    def __init__(self, model: CellModel) -> None:
        self.model: CellModel = model
        self.grid = model.grid
        self.time_step_s = model.time_step_s
        self._boundaries = Boundaries(self.grid, self.time_step_s)

    @property
    def noise(self) -> Noise:  # type: ignore[override]
        return self.model.noise

    def prior(self, first: Readings) -> Prior:
        return self.model.prior(first)

    def inputs(self, readings: Readings) -> Array:
        return self._boundaries.advance(readings)[: self.model.n_inputs]

    def snapshot(self) -> Snapshot:
        return self._boundaries.snapshot()

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self._boundaries.restore(snapshot)


def _labels(quantities: Sequence[str], places: Sequence[str]) -> list[tuple[str, str]]:
    return [(f"{quantity} {place}", UNITS[quantity]) for quantity in quantities for place in places]
