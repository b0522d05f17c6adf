"""Owns the buffers of one window, and is the way from Python to the kernels."""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, check_memory
from mhe_traffic.core.errors import InputError, MheTrafficError, SolveError
from mhe_traffic.core.evaluation import PythonFunction
from mhe_traffic.core.tape import work_size
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.arrival import fit_draws
from mhe_traffic.horizon.assembly import assemble, evaluate, lay_out
from mhe_traffic.horizon.costs import TO_SOLVE, TO_SPREAD
from mhe_traffic.horizon.driver import advance
from mhe_traffic.horizon.linear_step import ACCEPTED_ERROR, factorise, solve_rows, take_step
from mhe_traffic.horizon.problem_form import ProblemForm
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.statement import Statement
from mhe_traffic.horizon.step_noise import StepNoise
from mhe_traffic.horizon.work import Losses, Settings, Vectors, Work
from mhe_traffic.qp.bounds import Bounds
from mhe_traffic.qp.factor import MARGIN, Factor
from mhe_traffic.qp.rows import Rows
from mhe_traffic.qp.solver import Solver
from mhe_traffic.qp.solvers.banded.solver import BandedSolver

_FIRST_ROWS, _MOST_KINKS = 64, 40
# Beyond so many bounds, or so many numbers for their normals, a `Solver` is quicker.
_MOST_HELD_LOCALLY, _MOST_NORMALS = 100, 8_000_000


class _Room(NamedTuple):
    """What the buffers hold. `earlier` is the most readings that one is correlated with."""

    rows: int
    readings: int
    span: int = 1
    earlier: int = 0


class Workspace:
    """`work.record` is the window that the kernels change, and `record` is its latest copy."""

    def __init__(self, statement: Statement, solver: Solver, record: Record) -> None:
        self.statement, self.solver, self.form = statement, solver, ProblemForm(statement)
        self._outside = PythonFunction(self._solve_outside, 0, 0)
        rows = min(statement.horizon + 2, _FIRST_ROWS)
        self._room, self.record = _Room(rows, rows), record
        self._fitting: Array | None = None  # readings for whose spans and correlations there is room
        self._allocate()
        self.load(record)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.statement, self.solver, self.record)  # a tape may hold an address

    @property
    def by_solver(self) -> bool:
        """The kernels are the solver `banded`, on a factor that serves the covariances too."""
        return type(self.solver) is not BandedSolver

    def load(self, record: Record) -> None:
        self.record = record
        self._make_room(len(record.table), len(record.readings), record.readings)
        header, arrival, table, conditions, readings = self.work.record
        header[:], arrival[:] = record.header, record.arrival
        table[: len(record.table)], conditions[: len(record.table)] = record.table, record.conditions
        readings[: len(record.readings)] = 0
        readings[: len(record.readings), : record.readings.shape[1]] = record.readings
        self.work.notes[w.FACTORED_STEP] = -1

    def keep(self) -> Record:
        """Make `record` a copy of the window as it now is."""
        live = self.work.record
        first_step, length, count = live.header[: r.CURVATURE].tolist()
        rows, before = int(length) + 1, self.record
        arrival = before.arrival if first_step == before.header[r.FIRST_STEP] else live.arrival.copy()
        copies = live.table[:rows].copy(), live.conditions[:rows].copy(), live.readings[: int(count)].copy()
        self.record = Record(live.header.copy(), arrival, *copies)
        return self.record

    def advance(
        self,
        settings: Settings,
        noise: StepNoise,
        conditions: Array,
        readings: Array,
        starts: Indices,
        results: Array,
    ) -> Record:
        """Take a step for each row of `results`. If one fails, none is taken."""
        if readings is not self._fitting:
            self._make_room(0, 0, readings)
            self._fitting = readings
        before, done = self.record, 0
        try:
            done = advance(self.work, settings, noise.factors, conditions, readings, starts, results)
            while done < len(results):
                self._raise_unless_full(int(results[done, w.OUTCOME]))
                record = self.keep()
                self._make_room(
                    len(record.table) + 1, len(record.readings) + starts[done + 1] - starts[done], readings
                )
                rest = conditions[done:], readings, starts[done:], results[done:]
                done += advance(self.work, settings, noise.factors, *rest)
            return self.keep()
        except BaseException:
            self.load(before)
            raise

    def evaluate(self, field: int) -> None:
        evaluate(self.work, self.record.length, field)

    def assemble(self, field: int, purpose: int = TO_SOLVE, *, newest_last: bool = False) -> None:
        """Make the rows of the window, which is evaluated along this field."""
        fit_draws(self.work, field)
        self._raise_unless_full(assemble(self.work, self.record.length, field, purpose, newest_last))
        self.work.vectors.draws[:] = self.work.vectors.draws[field]

    def factorise(self, *, newest_last: bool = False) -> float:
        """The window where it was last linearised. Returns what the kernel `factorise` does."""
        self.evaluate(r.POINTS)
        self.assemble(r.POINTS, TO_SPREAD, newest_last=newest_last)
        return float(factorise(self.work, newest_last))

    def solve(self) -> Array:
        """The states that solve the rows, which are factored along the `POINTS`."""
        if not solve_rows(self.work, self.by_solver) <= ACCEPTED_ERROR:
            self._raise_unless_full(w.INACCURATE)
        take_step(self.work, 1.0)
        return self.work.record.table[
            : self.record.length + 1, r.VALUES, : self.statement.model.n_states
        ].copy()

    def _solve_outside(self, _: Array) -> Array:
        self.form.solve(self.work, self.solver)
        return np.empty((1, 0))

    def _raise_unless_full(self, outcome: int) -> None:
        if outcome > w.NEEDS_ROOM:
            raise self._error(outcome)

    def _error(self, outcome: int) -> MheTrafficError:
        statement = self.statement
        step = self.work.record.last_step + 1
        if outcome == w.BAD_INPUT:
            return InputError(f"step {step}: u must be finite")
        if outcome == w.BAD_READING:
            return InputError(f"step {step}: a reading is infinite; use NaN for one that is missing")
        if outcome == w.STEP_NOT_FINITE:
            return statement.step.not_finite("step or its slope")
        if outcome == w.OUTPUT_NOT_FINITE:
            return statement.read.not_finite("output, a constraint or a slope of theirs")
        what = (
            "the arrival cost is singular"
            if outcome == w.SINGULAR_ARRIVAL
            else "the window's solution fails its check"
        )
        cure = "look for variances that are many orders of magnitude apart, or exact readings that conflict"
        if statement.is_local:
            cure = f"give the model more process noise, or set arrival_width={statement.model.n_states}"
        if self.by_solver and outcome == w.INACCURATE:
            cure = f"the solver '{self.solver.name}' is not exact enough here, so try 'banded'"
        return SolveError(f"{what}; {cure}")

    def _make_room(self, rows: int, count: int, readings: Array) -> None:
        """For so many rows and readings, and for such readings as these."""
        room, horizon = self._room, self.statement.horizon
        span = min(int(readings[:, r.SPAN].max(initial=1)), horizon)
        needed = _Room(
            room.rows if rows <= room.rows else max(rows, min(2 * rows, horizon + 2)),
            room.readings if count <= room.readings else 2 * int(count),
            max(room.span, span),
            max(room.earlier, readings.shape[1] - r.EARLIER),
        )
        if needed != room:
            self._room = needed
            try:
                self._allocate()
            except InputError:
                self._room = room
                raise
            self.load(self.record)

    def _allocate(self) -> None:
        statement, room, record = self.statement, self._room, self.record
        terms, states = statement.terms, statement.model.n_states
        places = np.zeros((room.rows, len(terms.order)), dtype=np.intp)
        size, width = lay_out(terms, room.rows - 1, room.span, places)
        check_memory(
            size * (width + (2 * width if terms.is_local else states)), "the window", "shorten the horizon"
        )
        lanes = max(room.rows, 0 if terms.is_local else states)
        batches = statement.predict, statement.step, statement.measure, statement.read
        results = max(len(terms.mix_starts), *(batch.function.nnz_out() for batch in batches))
        row_count, entries = self._rows_and_entries()
        kink_entries = _MOST_KINKS * 4 * (int(np.diff(terms.slope_starts).max()) + 1)
        bounded = int(np.isfinite(terms.limits[:, 1]).any(axis=0).sum()) * room.rows
        most_held = min(bounded, _MOST_HELD_LOCALLY if terms.is_local else _MOST_NORMALS // size)
        self.work = Work(
            terms=terms,
            record=Record(
                record.header.copy(),
                record.arrival.copy(),
                np.zeros((room.rows, *record.table.shape[1:])),
                np.zeros((room.rows, record.conditions.shape[1])),
                np.zeros((room.readings, r.EARLIER + room.earlier)),
            ),
            spares=np.zeros((2, room.rows, *record.table.shape[1:])),
            notes=np.zeros(w.INVERTED + 1, dtype=np.intp),
            places=places,
            arguments=np.zeros((lanes, states + terms.inputs + terms.noises)),
            evaluated=np.zeros((2, room.rows + (1 if terms.is_local else states), results)),
            registers=np.zeros(max(work_size(batch.tape, lanes) for batch in batches)),
            rows=Rows.empty(row_count + _MOST_KINKS, entries + kink_entries),
            kinks=Rows.empty(_MOST_KINKS, kink_entries),
            slopes_beyond=np.zeros(entries + kink_entries),
            losses=Losses.empty(row_count + _MOST_KINKS),
            vectors=Vectors.empty(size, states),
            factor=Factor.empty(size, width),
            bounds=Bounds.empty(size, most_held),
            covariances=np.zeros((size, 2 * width + MARGIN) if terms.is_local else (states, size)),
            clique=np.zeros((statement.width + 2, statement.width)),
            outside=self._outside.tape,
        )

    def _rows_and_entries(self) -> tuple[int, int]:
        """At most. There is room for two more arrival costs, which the smoother adds."""
        terms, room = self.statement.terms, self._room
        slopes, states = np.diff(terms.slope_starts) + 1, terms.states
        mixed = len(terms.mix_noises) if terms.noises else slopes[terms.mix_noises].sum()
        per_reading = int(slopes[states:].max()) * room.span * (room.earlier + 1)
        entries = room.rows * (mixed + slopes.sum()) + room.readings * per_reading
        rows = room.rows * (len(terms.order) + len(terms.rules)) + room.readings
        return rows + 4 * states, int(entries) + 3 * states * (self.statement.width + 2)
