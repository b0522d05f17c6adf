import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from tests.roads import POWER, plain_road, tangled_road


def field(day, quantity):
    main = day.truth.query("link == 'main'")
    return main.pivot(index="time_s", columns="position_m", values=quantity).to_numpy()


@pytest.mark.parametrize(
    "road", [plain_road(2), plain_road(148), plain_road(500, diagram=POWER), tangled_road()]
)
def test_queues_form_in_every_part_of_a_road_of_any_length(road):
    queued = field(mt.simulate(road), "speed_km_h") < 50
    assert all(half.any() for half in np.array_split(queued, 2, axis=1))
    assert 0.02 < queued.mean() < 0.7


def test_days_differ_but_queue_at_the_same_places():
    one = field(mt.simulate(plain_road(60), seed=1), "speed_km_h")
    other = field(mt.simulate(plain_road(60), seed=2), "speed_km_h")
    assert np.abs(one - other).max() > 30
    for speed in (one, other):
        assert (speed[:, [14, 29, 44, 59]].min(axis=0) < 30).all()


def test_vehicles_are_conserved():
    day = mt.simulate(plain_road(30), duration_s=3600, every_s=5)
    flow = field(day, "flow_veh_h")
    vehicles = 0.2 * field(day, "density_veh_km")[:, 1:-1].sum(axis=1)
    assert vehicles.max() > vehicles[0] + 200
    # The flows are those inside the end cells, which hold up to 50 vehicles.
    assert_allclose(np.cumsum(flow[:, 0] - flow[:, -1]) * 5 / 3600, vehicles - vehicles[0], atol=50)
