from dataclasses import replace

import numpy as np
import pytest

from mhe_traffic.core.errors import Caution
from mhe_traffic.results.notes import result_notes, shares_observed, with_gap_notes
from tests.results.known import HOUR, MONDAY, known
from tests.roads import plain_road

ROAD = plain_road(50, 200)


def morning(silent):
    return known(ROAD, lambda t, x: 50.0, rows=36, every_s=300, clock=MONDAY.replace(hour=7), silent=silent)


def test_an_outage_is_reported_first_and_marked_in_the_measures():
    result = morning(lambda t, x: 0.5 * HOUR < t < 2.5 * HOUR)
    assert result_notes(result)[0].startswith("No readings from 07:30 to 09:30, 120 of 180 minutes.")
    assert isinstance(result.notes[0], Caution)
    assert shares_observed(result) == pytest.approx((1 / 3, 1))
    assert list(result.delay().observed) == [True] * 6 + [False] * 24 + [True] * 6
    # The trip takes 12 minutes, so most of the one that sets out at 07:25 is unseen.
    assert list(result.travel_time().observed[:7]) == [True] * 5 + [False] * 2
    assert shares_observed(result.within("08:00", "09:00"))[0] == 0


def test_a_stretch_that_loses_its_detectors_is_named():
    result = morning(lambda t, x: t > 2 * HOUR and 3000 < x < 7000)
    assert result.notes[0].startswith("No working detector between 3.60 km and 6.40 km from 09:00 to 10:00.")
    assert shares_observed(result) == pytest.approx((1, 1 - 0.28 / 3))


def test_values_that_were_set_aside_saw_nothing():
    result = morning(lambda t, x: False)
    assert result.notes == ()
    values = np.where((result.readings.time_s > 2 * HOUR)[:, None], np.nan, result.readings.values)
    screened = replace(result, screened=replace(result.readings, values=values))
    assert screened.observed.gaps_s.tolist() == [[2 * HOUR, 3 * HOUR]]


def test_instant_and_jittery_reports_leave_no_gaps():
    result = morning(lambda t, x: False)
    late_s = 20 * np.sin(result.readings.time_s)
    readings = replace(result.readings, time_s=result.readings.time_s + late_s, interval_s=0 * late_s)
    assert not len(replace(result, readings=readings).observed.gaps_s)


def test_delay_from_speeds_alone_is_called_a_guess():
    result = morning(lambda t, x: False)
    speeds = replace(result.readings, values=result.readings.values * [np.nan, 1, np.nan])
    assert "delay are guessed" in with_gap_notes(replace(result, readings=speeds)).notes[0]
