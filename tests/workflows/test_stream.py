import io
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mhe_traffic as mt
from mhe_traffic.workflows.methods import METHODS
from tests.roads import plain_road

DRAFT = plain_road(cells=6)
READINGS = mt.simulate(DRAFT, duration_s=420, probe_share=0.02).readings.round(2)
READINGS.loc[READINGS.interval_s == 0, "time_s"] -= 11
READINGS = READINGS.sort_values("time_s", kind="stable", ignore_index=True)
ROAD = mt.estimate(DRAFT, READINGS, method="interpolate").road
HEADER, *LINES = READINGS.to_csv(index=False).splitlines()
EXPECTED = mt.estimate(ROAD, READINGS).to_frame()


class KilledError(Exception):
    pass


def streamed(lines, road=ROAD, **keys):
    tables = mt.stream(road, [HEADER, *lines], **keys)
    table = pd.concat(tables, ignore_index=True)
    return table, {kind: count for kind, count in tables.counts.items() if count}


def assert_same(table, expected=EXPECTED):
    assert_frame_equal(table.reset_index(drop=True), expected.reset_index(drop=True), check_exact=True)


def line_of(time_s):
    return next(number for number, line in enumerate(LINES) if line.startswith(f"{time_s}.0,"))


def delayed(time_s, until_s):
    """Return the feed with one detector's reading coming just after the first one of a later time."""
    lines = list(LINES)
    lines.insert(line_of(until_s), lines.pop(line_of(time_s)))
    return lines


@pytest.mark.parametrize("every_s", [None, 10, 90])
def test_the_rows_are_those_of_estimate(every_s):
    assert_same(streamed(LINES, every_s=every_s)[0], mt.estimate(ROAD, READINGS, every_s=every_s).to_frame())


def test_tables_dictionaries_and_files_are_feeds():
    tables = [table for _, table in READINGS.groupby("time_s")]
    for feed in (tables, READINGS.to_dict("records"), io.StringIO(READINGS.to_csv(index=False))):
        assert_same(pd.concat(mt.stream(ROAD, feed)))


def test_a_row_comes_with_the_first_later_reading_or_when_the_feed_says_so():
    feed = iter([HEADER, *LINES])
    assert next(mt.stream(ROAD, feed)).time_s[0] == 30
    assert next(feed) == LINES[(READINGS.time_s <= 30).sum() + 1]
    feed = iter([READINGS.query("time_s <= 30"), None, "unread"])
    assert_same(next(mt.stream(ROAD, feed)), EXPECTED.query("time_s == 30"))
    assert next(feed) == "unread"


@pytest.mark.parametrize("time_s", [30, 180])
def test_after_a_late_reading_the_rows_are_as_if_it_had_come_on_time(time_s):
    table, counts = streamed(delayed(time_s, time_s + 60))
    on_time = table.time_s >= time_s + 60
    assert counts["late"] == 1
    assert_same(table[on_time], EXPECTED[on_time])
    assert not table[~on_time].equals(EXPECTED[~on_time])


def test_a_reading_from_before_the_window_is_left_out():
    table, counts = streamed(delayed(180, 330))
    assert counts["too_late"] == 1
    assert_same(table, mt.estimate(ROAD, READINGS.drop(line_of(180))).to_frame())


def test_bad_lines_are_counted_and_change_nothing():
    at = line_of(120)
    notes = []
    bad = ["what?", "120,a,main,100,30,,fast,", "120,a,main", "120,a,main,100,30,,inf,"] * 3
    strays = ["1.7e9,a,main,100,30,,90,", "9000,a,main,100,30,,90,"]
    lines = [*LINES[: at + 1], LINES[at], "", HEADER, *bad, *strays, *LINES[at + 1 :]]
    table, counts = streamed(lines, note=notes.append)
    assert_same(table)
    assert counts == {"on_time": len(LINES), "repeated": 1, "malformed": 12, "too_early": 2}
    assert f"line {at + 6}" in notes[1]
    assert len(notes) == 1 + 6 + 2


@pytest.mark.parametrize("stray", ["-1e9", "1.7e9"])
def test_a_stray_first_time_stamp_does_not_set_the_clock(stray):
    assert_same(streamed([f"{stray},a,main,100,30,,90,", *LINES])[0])


def test_rows_go_on_through_a_gap():
    readings = READINGS.query("not 60 < time_s < 360")
    assert_same(pd.concat(mt.stream(ROAD, [readings])), mt.estimate(ROAD, readings).to_frame())


def test_what_a_road_leaves_out_is_fitted_once_to_the_first_readings(tmp_path):
    notes = []
    path = tmp_path / "state"
    whole = streamed(LINES, DRAFT, note=notes.append)[0]
    assert "calibrate" in notes[0]
    parts = [streamed(lines, DRAFT, checkpoint=path)[0] for lines in (LINES[: line_of(90) + 3], LINES)]
    assert_same(pd.concat(parts), whole)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"rimm3"}))
def test_every_method_goes_back_and_resumes_exactly(method, tmp_path):
    keys = {"method": method, "members": 20, "horizon": 12}
    lines = delayed(120, 150)[: line_of(210) + 3]
    before = list(islice(mt.stream(ROAD, [HEADER, *lines], checkpoint=tmp_path / "state", **keys), 4))
    after = streamed(lines, checkpoint=tmp_path / "state", **keys)[0]
    expected = mt.estimate(ROAD, READINGS.query("time_s <= 210"), **keys).to_frame()
    assert_same(pd.concat([*before, after]).query("time_s != 120"), expected.query("time_s != 120"))


@pytest.mark.parametrize("replay", [True, False])
def test_stopped_anywhere_and_resumed_it_loses_no_row_and_changes_none(replay, tmp_path):
    rng = np.random.default_rng(1)
    lines = delayed(180, 240)
    tables = []
    sent = 0

    def feed(start, end):
        if start == 0:
            yield HEADER
        yield from lines[start:end]
        if end < len(lines):
            if not replay:
                running.save()
            raise KilledError

    for end in [*sorted(rng.choice(len(lines), 6).tolist()), len(lines)]:
        running = mt.stream(ROAD, feed(0 if replay else sent, end), checkpoint=tmp_path / "state")
        with pytest.raises((KilledError, StopIteration)):
            while True:
                tables.append(next(running))
        sent = end
        assert running.counts["repeated"] == running.counts["too_late"] == 0
    assert_same(pd.concat(tables), streamed(lines)[0])


def test_clock_times_go_on_through_a_resume_and_a_change_of_the_clocks(tmp_path):
    road = ROAD.changed(data={"time_zone": "America/Chicago"})
    start = pd.Timestamp("2025-03-09 01:58", tz="America/Chicago")
    readings = READINGS.query("time_s <= 180")
    readings = readings.assign(time=[(start + pd.Timedelta(seconds=s)).isoformat() for s in readings.time_s])
    halves = [half for _, half in readings.groupby(readings.time_s > 60)]
    tables = [table for half in halves for table in mt.stream(road, [half], checkpoint=tmp_path / "state")]
    assert tables[-1].time[0] == "2025-03-09T03:01:00-05:00"
    assert_same(pd.concat(tables), mt.estimate(road, readings).to_frame())


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "state"
    streamed(LINES[: line_of(90)], checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(mt.InputError, match="another road"):
        mt.stream(ROAD.changed(relaxation_time_s=20), LINES, checkpoint=path)
    with pytest.raises(mt.InputError, match="other settings"):
        mt.stream(ROAD, LINES, checkpoint=path, every_s=60)
    assert path.read_bytes() == saved


def test_what_is_remembered_does_not_grow(tmp_path):
    lines = (f"{30 * n},a,main,100,30,20,{90 + n % 7}," for n in range(1, 41))
    path = tmp_path / "state"
    sizes = [
        path.exists() and path.stat().st_size for _ in mt.stream(ROAD, [HEADER, *lines], checkpoint=path)
    ]
    assert max(sizes[20:]) < 1.02 * max(sizes[:10])
