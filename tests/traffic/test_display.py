import copy

import pandas as pd
import pytest

from mhe_traffic.core.errors import Caution
from mhe_traffic.traffic.display import UNITS, Display, caution, note
from mhe_traffic.traffic.road.places import Postmiles

CLOCK = pd.Timestamp("2024-06-04")


def test_a_note_is_rendered_in_the_users_terms():
    parts = [note("{} at {:place}", name, 1609.344) for name in ("{0}", "b")]
    text = caution("{}: {:speed} from {:time} for {:duration}", parts, 96.56, 27_000, 5400)
    assert text == "{0} at 1.61 km, b at 1.61 km: 97 km/h from 27000 s for 1 h 30 min"
    display = Display(UNITS["us"], Postmiles(start=20, unit="mi", rising=False), CLOCK, (0, 36_000))
    rendered = display.render(copy.deepcopy(text))
    assert rendered == "{0} at postmile 19.00, b at postmile 19.00: 60 mph from 07:30 for 1 h 30 min"
    assert isinstance(rendered, Caution)
    assert not isinstance(parts[0], Caution)


@pytest.mark.parametrize(
    ("display", "right"),
    [
        (Display(clock=CLOCK, record_s=(0, 200_000)), "Wed 5 Jun 01:00:30"),
        (Display(clock=CLOCK, record_s=(80_000, 100_000)), "01:00:30"),
        (Display(record_s=(80_000, 100_000)), "25 h 30 s"),
        (Display(record_s=(-3570, 200_000)), "day 2 02:00"),
    ],
)
def test_a_time_has_its_day_where_it_needs_one(display, right):
    assert display.time(90_030) == right
