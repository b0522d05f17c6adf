from math import nan

import numpy as np
import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.workflows.convert import convert
from tests.io import fixtures as f
from tests.io.fixtures import MPH, ROAD

VALUES = ["interval_s", "density_veh_km", "speed_km_h", "flow_veh_h"]


def near(expected):
    return pytest.approx(expected, abs=2e-3, nan_ok=True)


@pytest.mark.parametrize(
    ("content", "sensor", "time", "rows"),
    [
        (
            f.PEMS_5MIN,
            "1200001",
            "2024-03-05T08:05:00-08:00",
            [[300, 120 / 6.5, 150 / (90 / 70 + 1) * MPH, 1800]] * 2,
        ),
        (f.PEMS_HOUR, "1200001", "2024-03-05T09:00:00-08:00", [[3600, 120 / 6.5, 66 * MPH, 1800]]),
        (
            f.PEMS_RAW,
            "1200001",
            "2024-03-05T08:00:10-08:00",
            [[30, 150 / 6.5, 45 * MPH, 1800], [30, 135 / 6.5, 60 * MPH, 2880]],
        ),
        (f.PEMS_WEB, "700123", "2023-10-02T07:05:00-07:00", [[300, nan, 65 * MPH, 2400]]),
        (f.I24, "60.1", "2024-07-03T04:47:00-05:00", [[30, 30, 45 * MPH, 1800], [30, 20, 40 * MPH, 1920]]),
        (f.GERMAN, "4", "2001-07-04T00:00:00+02:00", [[60, nan, 96, 1800], [60, nan, nan, 0]]),
        (
            f.NDW,
            "RWS01_MONIBAS_0021hrl0350ra",
            "2021-06-01T07:01:00+02:00",
            [[60, nan, 90, 1800], [60, nan, nan, 900]],
        ),
        (f.WEBTRIS, "M1/2150B", "2022-07-04T08:15:00+01:00", [[900, nan, 101.5, 2000], [900, nan, 99, 1800]]),
        (f.WEBTRIS_DAILY, "M1/2150B", "2022-07-04T08:15:00+01:00", [[900, nan, 60 * MPH, 2000]]),
        (f.MIDAS, "M42/6400A", "2017-10-09T07:01:00+01:00", [[60, 40, 90, 1800], [60, 10, 100, 600]]),
        (f.NGSIM, "2", "2005-04-13T16:00:00-07:00", [[0, nan, 50 * 0.3048 * 3.6, nan]] * 3),
        (f.PROBES, "file0", "2008-02-08T19:46:40+00:00", [[0, nan, 60 * MPH, nan]] * 4),
    ],
    ids=lambda value: "" if not isinstance(value, str) or len(value) > 25 else value,
)
def test_each_format_gives_what_was_worked_out_by_hand(converted, content, sensor, time, rows):
    table = converted(content).query("sensor == @sensor")
    assert table[VALUES].to_numpy() == near(np.array(rows, dtype=float))
    assert table["time"].iloc[0] == time


def test_imputed_rows_are_set_aside_and_counted(saved, converted):
    conversion = convert(saved(f.PEMS_5MIN))
    assert "1200002" not in set(conversion.table.sensor)
    assert "2 imputed" in " ".join(conversion.notes)
    assert "1200002" in set(converted(f.PEMS_5MIN, least_observed=0).sensor)


def test_positions_are_empty_until_a_station_list_gives_them(converted):
    assert converted(f.PEMS_5MIN).position_m.isna().all()
    table = converted(f.PEMS_5MIN, f.PEMS_LIST, freeway=5).groupby("sensor").position_m.first()
    assert table.to_dict() == near({"1200001": 0, "1200003": nan, "1200004": 1609.344})


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("Time (min),Detector,Distance [ft],Speed (ft/s),Flow (veh/h/ln)\n1,a,1000,82.021,900\n", {}),
        ("t_s;ID;x_m;v_m_s;Count\n30;a;304.8;25;2\n60;a;304.8;25;15\n", {}),
        ("time_s,site,position_m,lane,speed_kph,vph\n60,a,304.8,1,120,1200\n60,a,304.8,2,60,600\n", {}),
        (
            "time_s,position_m,q1,v1,q2,v2\n60,304.8,20,120,10,60\n",
            {"flow_unit": "veh/min", "speed_unit": "kmh"},
        ),
        ("start,end,x_m,count,v_kph\n00:00:00,00:00:59,304.8,30,90\n", {}),
        ("time,pos,speed,flow\ns,m,km/h,veh/h\n60,304.8,90,1800\n", {}),
        ("time_s,a_speed_kmh,a_flow_vph,b_speed_kmh\n60,90,1800,70\n", {}),
        (
            "When,Who,Cars A1,Pace A1,Cars A2,Pace A2\n00:00:00,a,20,120,10,60\n",
            {
                "columns": {
                    "start": "when",
                    "sensor": "Who",
                    "flow": "Cars A{lane}",
                    "speed": "Pace A{lane}",
                },
                "flow_unit": "count",
                "speed_unit": "km/h",
                "interval_s": 60,
            },
        ),
    ],
)
def test_any_table_is_read_by_its_headings_or_a_mapping(saved, text, settings):
    road = {**ROAD, "data": settings, "sensor": [{"name": "A", "position_m": 304.8}]}
    last = mt.read_readings(saved(text), road).to_frame().iloc[-1]
    assert list(last[["time_s", "position_m", "speed_km_h", "flow_veh_h"]]) == near([60, 304.8, 90, 1800])


def test_files_with_a_column_per_station_join_up(saved):
    road = {**ROAD, "sensor": [{"name": 401, "position_m": 10}, {"name": "K12", "position_m": 900}]}
    speeds = saved("time,401,K12\n2024-01-15 06:00,50,60\n2024-01-15 06:05,40,\n", "speed_mph.csv")
    counts = saved("Volume\ntime,401,K12\n2024-01-15 06:00,100,110\n2024-01-15 06:05,120,130\n")
    table = mt.read_readings([speeds, counts], road).to_frame()
    assert list(table.flow_veh_h) == [1200, 1320, 1440, 1560]
    assert list(table.speed_km_h) == near([50 * MPH, 60 * MPH, 40 * MPH, nan])


def test_a_frame_of_stations_reads_the_same_once_pandas_has_saved_it(saved):
    frame = pd.DataFrame({401: [50, 40]}, index=pd.date_range("2024-01-15", periods=2, freq="5min"))
    for source in (frame, saved(frame.to_csv())):
        table = convert(source, speed_unit="km/h").table
        assert table[["sensor", "interval_s", "speed_km_h"]].to_numpy().tolist() == [
            ["401", 300, 50],
            ["401", 300, 40],
        ]


def test_a_data_frame_and_parquet_read_like_the_file(saved, tmp_path):
    path = saved(f.TABLE)
    frame = pd.read_csv(path, dtype={"station": str}, parse_dates=["timestamp"])
    frame.to_parquet(tmp_path / "table")
    expected = mt.read_readings(path, ROAD).to_frame()
    before = frame.copy()
    for source in (frame, frame.set_index("timestamp"), frame.convert_dtypes(), tmp_path / "table"):
        pd.testing.assert_frame_equal(mt.read_readings(source, ROAD).to_frame(), expected)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,position_m,speed\n30,5,60\n", "'speed' cannot be known; set speed_unit"),
        ("time_s,position_m,flow\n30,5,6\n60,5,7\n", "'flow' cannot be known; set flow_unit"),
        ("time,position_m,speed_mph\n30,5,60\n", "'time' cannot be known; set time_unit"),
        ("time_s,position,speed_mph\n30,5,60\n", "'position' cannot be known; set position_unit"),
        ("time_s,position_m,count\n30,5,6\n", "set interval_s"),
        ("time_s,position_m,volume\n30,5,1800\n60,5,1900\n", "too large for counts per 30 s"),
        (
            "time,position_m,speed_mph\n01/02/2024 06:00,5,60\n",
            "line 2: time is '01/02/2024 06:00'.*day_first",
        ),
        ("time_s;position_m;flow_vph\n30;5;1.800\n", "line 2: flow_vph is '1.800'.*decimal"),
        ("time_s,position_m,speed_mph\n30,5,60\n60,5,fast\n", "line 3: speed_mph is 'fast'"),
        ("time_s,position_m,speed_mph\n30,5,60\n60,5,59,5\n", "line 3: it has more cells"),
        ("time_s,station,speed_mph\n30,a,60\n", r"no position_m on this road for a; add a \[\[sensor"),
        ("time_s,milepost,speed_mph\n30,58.5,60\n", r"postmiles from 58.5.*\[postmiles\]"),
        ("time_s,a,b\n30,60,50\n", "no column of flow, speed, density or occupancy"),
        (
            "time_s,position_m,kind,vph\n" + "".join(f"30,5,{k},{k}00\n" for k in range(9)),
            r"several rows with one time.*not used: kind",
        ),
        ("time_s,mile,dir,vph\n30,1,N,900\n30,1,S,800\n", "covers N, S; pick one"),
    ],
)
def test_what_cannot_be_known_is_asked_for(saved, text, message):
    with pytest.raises(mt.InputError, match=message):
        mt.read_readings(saved(text), ROAD)


def test_the_account_reports_a_misspelt_heading(saved):
    notes = mt.read_readings(saved(f.TIDY.replace("speed_km_h", "sped_km_h")), ROAD).notes
    assert "4 readings of 2 sensors, every 30 s, from 30 s to 60 s" in notes[0]
    assert "columns not used: sped_km_h" in notes[1]
