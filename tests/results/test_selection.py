from datetime import date

import numpy as np
import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.results.selection import position_m, span_s
from mhe_traffic.traffic.display import Display
from tests.results.known import DAY, HOUR, MONDAY, known
from tests.roads import plain_road

WEEK = Display(clock=MONDAY.tz_localize("Europe/Berlin"), record_s=(0, 7 * DAY))
NIGHT = Display(clock=MONDAY, record_s=(22 * HOUR, 30 * HOUR))
NO_CLOCK = Display(record_s=(-1000, 5 * DAY))


@pytest.mark.parametrize(
    ("display", "start", "end", "right"),
    [
        (WEEK, "2024-06-04", "2024-06-05", (DAY, 3 * DAY)),
        (WEEK, date(2024, 6, 4), " 2024-06-04T7:30 ", (DAY, DAY + 7.5 * HOUR)),
        (WEEK, pd.Timestamp("2024-06-03 06:00", tz="UTC"), "600min", (8 * HOUR, 10 * HOUR)),
        (NIGHT, "23:00", "01:00", (23 * HOUR, 25 * HOUR)),
        (NIGHT, "11pm", "12:30 AM", (23 * HOUR, 24.5 * HOUR)),
        (NIGHT, "21:00", None, (21 * HOUR, 30 * HOUR)),
        (NO_CLOCK, "day 2", "Day 2", (DAY - 1000, 2 * DAY - 1000)),
        (NO_CLOCK, "-500", 7200, (-500, 7200)),
    ],
)
def test_times_as_people_write_them(display, start, end, right):
    assert span_s(display, start, end) == right


@pytest.mark.parametrize(
    ("display", "start", "message"),
    [
        (WEEK, "07:30", "give 07:30 its day"),
        (WEEK, "7", "is no time"),
        (WEEK, "06/04/2024", "like 2024-06-04"),
        (WEEK, "2024-13-01", "is no date"),
        (WEEK, "2024-07-01", "runs from Mon 3 Jun 00:00 to Mon 10 Jun 00:00"),
        (NO_CLOCK, "2024-06-04", "time_zero"),
    ],
)
def test_a_doubtful_time_is_refused(display, start, message):
    with pytest.raises(mt.InputError, match=message):
        span_s(display, start, None)


def test_places_by_name_postmile_and_length():
    road = plain_road().changed(postmiles={"start": 20, "unit": "mi", "rising": False})
    result = known(road, lambda t, x: 50.0, rows=2)
    found = [
        position_m(result.display(), result.landmarks, text, 2000)
        for text in ("s1", "19.5", "1.2 km", "18.757")
    ]
    assert found == pytest.approx([1500, 804.672, 1200, 2000])
    with pytest.raises(mt.InputError, match=r"runs from postmile 20\.00 to postmile 18\.76"):
        position_m(result.display(), result.landmarks, "21", 2000)


def test_a_part_keeps_its_tables_and_its_file_to_itself():
    part = known(plain_road(), lambda t, x: np.where(x < 800, 72.0, 18.0)).within(300, 900, 600, 1000)
    assert part.travel_time().travel_time_s[0] == pytest.approx(10 + 40)
    assert part.delay().spent_veh_h.sum() == pytest.approx(40 * 0.4 / 6)
    frame = part.to_frame("us")
    assert (frame.time_s.min(), frame.time_s.max(), set(frame.position_m)) == (330, 900, {700, 900})
    assert (frame.speed_mph[0], frame.near[0]) == (pytest.approx(72 / 1.609344), "S0")
