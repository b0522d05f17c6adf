import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.io.incident_log import IncidentLog
from tests.roads import plain_road

ROAD = plain_road(cells=50, postmiles={"start": 20, "unit": "km", "rising": False})
CLOCK = pd.Timestamp("2022-01-25 13:00")


def log_of(text, tmp_path, clock=CLOCK):
    (tmp_path / "log.csv").write_text(text)
    log = IncidentLog(tmp_path / "log.csv", ROAD)
    log.clock = clock
    return log


@pytest.mark.parametrize(
    "text",
    [
        "time_s,duration_s,position_m,description\n3600,1800,2500,Collision\n0,9000,40000,Elsewhere\n",
        "Time;Duration (min);Km post\n25.01.2022 14:00;30;17,5\n",
        "Log of the patrol\n\nDate,Time,km,Duration (h)\n2022-01-25,2:00 PM,17.5,0.5\n",
    ],
)
def test_an_entry_stands_at_its_place_for_its_time_however_it_is_written(text, tmp_path):
    log = log_of(text, tmp_path)
    assert [log.positions_at(time_s).tolist() for time_s in (3599, 3600, 5400, 5401)] == [
        [],
        [2500],
        [2500],
        [],
    ]


def test_an_entry_without_a_duration_stands_for_a_quarter_of_an_hour(tmp_path):
    log = log_of("time_s,position_m\n100,2500\n", tmp_path, clock=None)
    assert [len(log.positions_at(time_s)) for time_s in (1000, 1001)] == [1, 0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time_s,place\n100,bridge\n", "no incident log"),
        ("time_s,position_m\n100,bridge\n", "line 2"),
        ("time_s,position_m\n100,40000\n", "no entry on this road"),
        ("time_s,position_m,duration_s\n100,400,-5\n", "negative"),
        ("time,position_m\n2022-01-25 14:00,400\n", "the readings have none"),
    ],
)
def test_a_log_that_cannot_be_used_is_refused(text, words, tmp_path):
    with pytest.raises(mt.InputError, match=words):
        log_of(text, tmp_path, clock=None).positions_at(0)
