import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.time_steps import choose_time_step_s, largest_stable_step_s
from tests.roads import plain_road


@given(st.lists(st.tuples(st.floats(1, 3000), st.integers(1, 6)), min_size=1, max_size=8))
def test_cells_hold_the_roads_lane_metres_however_short_its_sections(sections):
    grid = Grid(
        mt.read_road({"section": [{"length_m": length, "lanes": lanes} for length, lanes in sections]})
    )
    assert grid.length_m @ grid.lanes[: grid.n_cells] == pytest.approx(
        sum(a * b for a, b in sections), rel=1e-5
    )
    assert grid.length_m.min() >= min(60, grid.road.length_m) - 1e-6
    assert np.allclose(grid.site_weights.sum(axis=1), 1)


@given(st.sampled_from([0.5, 1, 5, 7, 20, 30, 45, 300]), st.sampled_from([1, 10, 30, 60]))
def test_the_time_step_is_stable_and_divides_the_time_between_rows(every_s, interval_s):
    grid = Grid(plain_road(reading_interval_s=interval_s))
    step_s = choose_time_step_s(grid, every_s)
    assert step_s <= largest_stable_step_s(grid)
    assert every_s / step_s == pytest.approx(round(every_s / step_s))


def test_a_road_past_the_cell_limit_is_refused():
    with pytest.raises(mt.InputError, match="limit is 20,000"):
        Grid(mt.read_road({"section": [{"length_m": 1e12, "lanes": 2}]}))
