"""A time is read wherever it stands, and what the file leaves open is asked for."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from tests.io import fixtures as f

LAYOUTS = [
    {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"},
    {"yr": "%y", "month": "%b", "day": "%d", "time": "%H:%M"},
    {"date": "%F", "hr": "%H", "min": "%M", "sec": "%S"},
    {"Datum": "%y%m%d", "Zeit": "%H%M"},
    {"date": "%d%m%Y", "time": "%H:%M"},
    {"Sample Date": "%F %R", "Day": "%d", "Hour": "%H"},
    {"Day": "%A", "Date": "%F", "interval": "%H:%M"},
    {"date": "%F", "time": "%I:%M", "AM/PM": "%p"},
    {"date": "%F", "time": "1899-12-30 %T"},
    {"year": "%Y", "doy": "%j", "time": "%H%M%S"},
    {"date": "%F", "time": "%H.%M"},
    {"timestamp": "%y%m%d%H%M"},
]


def times_of(table, **settings):
    return list(pd.to_datetime(mt.convert(table, **settings).table.time))


@pytest.mark.parametrize("layout", LAYOUTS, ids=",".join)
@settings(max_examples=3)
@given(st.integers(0, 3000), st.sampled_from([5, 15]))
def test_a_time_is_the_same_in_any_columns(tmp_path_factory, layout, month, minutes):
    first = pd.Timestamp(2013 + month % 15, 1 + month % 12, 13 + month % 14, 22, 30)
    times = pd.date_range(first, periods=30, freq=f"{minutes}min")
    path = tmp_path_factory.mktemp("times") / "counts.csv"
    columns = {heading: times.strftime(form) for heading, form in layout.items()}
    pd.DataFrame(columns).assign(site="a", count=10).to_csv(path, index=False)
    assert times_of(path, stamp="end") == list(times)


def test_six_digits_of_one_day_are_asked_about():
    table = pd.DataFrame({"date": 230328, "time": ["07:00", "07:05"], "count": 10})
    with pytest.raises(mt.InputError, match="set year_first"):
        mt.convert(table)
    assert [str(times_of(table, year_first=first)[0].date()) for first in (True, False)] == [
        "2023-03-28",
        "2028-03-23",
    ]


@pytest.mark.parametrize(("first", "step"), [(0, 900), (0, 15), (0, 1), (1, 1)])
def test_an_interval_that_fills_the_day_is_its_time(first, step):
    table = pd.DataFrame({"date": "2024-05-14", "interval": step * (first + np.arange(96)), "count": 10})
    assert times_of(table) == list(pd.date_range("2024-05-14 00:15", periods=96, freq="15min"))
    with pytest.raises(mt.InputError, match=r"'interval' seems to be the time of day.*time_unit"):
        mt.convert(table[5:40])


@pytest.mark.parametrize("name", ["live_%Y%m%d-%H%M%S.csv", "%F/%H%M.csv", "%FT%H-%M feed.csv"])
def test_files_of_one_moment_take_the_time_and_the_interval_from_their_names(tmp_path, name):
    times = pd.date_range("2024-05-14 23:50", periods=4, freq="5min")
    for time in times:
        (path := tmp_path / time.strftime(name)).parent.mkdir(exist_ok=True)
        path.write_text("station,count\na,100\n")
    assert times_of(tmp_path) == list(times)
    assert set(mt.convert(tmp_path).table.flow_veh_h) == {1200}


def test_folders_act_as_columns_and_a_name_gives_the_station_of_a_value(tmp_path):
    for folder, name in (
        ("site=A%2F1/date=2024-05-14", "speed_kmh.csv"),
        ("date=2024-05-14", "speed_kmh_b7.csv"),
    ):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / name).write_text("time,value\n07:00,80\n07:05,90\n")
    table = mt.convert(tmp_path).table
    assert (list(table.sensor), table.time[0]) == (["A/1", "b7"] * 2, "2024-05-14T07:00:00")


@settings(max_examples=6)
@given(st.sampled_from([5, 15, 60]), st.sampled_from([0, 1]), st.integers(1, 20))
def test_whole_days_show_what_a_stamp_means_also_for_the_part_of_a_day_beside_them(minutes, late, rows):
    per_day = 1440 // minutes
    edges = pd.date_range("2024-05-14", periods=per_day + rows + 2, freq=f"{minutes}min")
    table = pd.DataFrame({"timestamp": edges[late:][: per_day + rows + 1], "km": 5, "count": 10})
    assert times_of([table[:per_day], table[per_day:]]) == list(edges[1:])
    assert mt.draft(table[:per_day]).road.data.stamp == ("end" if late else "start")


def test_a_long_interval_whose_stamp_is_open_is_asked_about_and_the_answer_is_obeyed():
    day = pd.DataFrame({"timestamp": pd.date_range("2024-05-14", periods=24, freq="h"), "count": 900})
    with pytest.raises(mt.InputError, match=r"'timestamp' may be the start or the end.*set stamp"):
        mt.convert(day[6:10])
    assert times_of(day[6:10], stamp="start") == list(day.timestamp[7:11])
    assert times_of(day, stamp="end") == list(day.timestamp)


def test_a_stated_day_order_is_obeyed_and_a_doubtful_one_asked_for(converted):
    firsts = "".join(f.pems_five_minutes(f"0{month}/01/2024 08:00:00", 1200001) for month in (1, 2, 3))
    with pytest.raises(mt.InputError, match="set day_first"):
        converted(firsts)
    assert converted(firsts, day_first=False).time.iloc[-1][:10] == "2024-03-01"
    assert converted(firsts, day_first=True).time.iloc[-1][:10] == "2024-01-03"
    as_text = [["5 Minutes", "Speed (mph)", "# Lane Points"], ["02/10/2023 07:00", 60, 2]]
    with pytest.raises(mt.InputError, match="set day_first"):
        converted(f.workbook(Data=as_text))
    one_day = f.NDW.replace("2021-06-01", "01/06/2021")
    with pytest.raises(mt.InputError, match="set day_first"):
        converted(one_day)
    two_days = one_day + one_day.partition("\n")[2].replace("01/06/", "02/06/")
    assert converted(two_days).time.iloc[-1][:10] == "2021-06-02"


@pytest.mark.parametrize(
    ("post", "speed", "km_h"),
    [("km", 105, 105), ("milepost", 65, 104.607), ("km", 65, None), ("milepost", 105, None)],
)
def test_the_unit_of_postmiles_is_that_of_speeds_only_if_traffic_would_drive_so(post, speed, km_h):
    table = pd.DataFrame({"time_s": [30, 60], "site": "a", post: 5, "speed": speed})
    if km_h:
        assert set(mt.convert(table).table.speed_km_h) == {km_h}
    else:
        with pytest.raises(mt.InputError, match="set speed_unit"):
            mt.convert(table)


@pytest.mark.parametrize("per_m_s", [1, 3.6, 3600 / 1609.344])
def test_a_probe_s_positions_give_the_unit_of_its_speed(per_m_s):
    table = pd.DataFrame({"vehicle": 1, "time_s": range(5), "x_m": range(0, 50, 10), "speed": 10 * per_m_s})
    assert set(mt.convert(table).table.speed_km_h) == {36}


@pytest.mark.parametrize("passes", [1, 2])
def test_a_repeated_row_is_no_second_pass_of_autumn_s_hour(passes):
    times = pd.date_range("2023-11-04 20:00", periods=12, freq="h", tz="America/Denver")
    table = pd.DataFrame({"start": times.strftime("%F %R"), "count": 100 + np.arange(12)})
    table = table.drop_duplicates("start") if passes == 1 else table
    read = mt.convert(table.loc[table.index.repeat(2)], time_zone="America/Denver").table
    assert list(read.flow_veh_h) == list(table["count"])
    assert list(pd.to_datetime(read.time, utc=True)) == list(times[table.index] + pd.Timedelta("1h"))


def test_midnight_at_the_end_of_a_date_s_rows_closes_that_day():
    ends = pd.date_range("2024-05-14 01:00", periods=48, freq="h")
    table = pd.DataFrame({"date": (ends - pd.Timedelta("1h")).date, "end": ends.strftime("%R"), "count": 9})
    assert times_of(table) == list(ends)


@pytest.mark.parametrize("side", ["start", "end"])
def test_an_interval_that_changes_is_followed_and_chance_gaps_are_not(side):
    minutes = np.r_[[5] * 12, [15] * 10]
    edges = pd.Timestamp("2024-05-14 07:00") + pd.to_timedelta(np.r_[0, minutes.cumsum()], unit="min")
    table = pd.DataFrame({side: edges[:-1] if side == "start" else edges[1:], "count": 40 * minutes})
    assert list(mt.convert(table).table.flow_veh_h) == [2400] * 22
    gappy = pd.DataFrame({side: pd.date_range(edges[0], periods=900, freq="5min"), "count": 200})
    assert set(mt.convert(gappy.sample(frac=0.6, random_state=0)).table.flow_veh_h) == {2400}


def test_one_file_settles_the_day_order_of_those_like_it(converted):
    days = [f"start,count\n{day}/05/2024 07:00,9\n{day}/05/2024 07:05,9\n" for day in (11, 12, 13)]
    assert [time[:10] for time in converted(*days).time[::2]] == ["2024-05-11", "2024-05-12", "2024-05-13"]
    with pytest.raises(mt.InputError, match="set day_first"):
        converted(*days[:2])


@pytest.mark.parametrize("name", ["counts_20240514.csv", "14.05.2024.csv", "2024/05/14/counts.csv"])
def test_times_of_day_take_their_date_from_the_path(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("end,count\n07:00,9\n07:05,9\n")
    assert times_of(tmp_path)[0] == pd.Timestamp("2024-05-14 07:00")
