"""A row may be one vehicle, one class, one lane, a running mean or a whole segment."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt

FEW = settings(max_examples=8)
SEEDS = st.integers(0, 10_000)
MORNING = pd.Timestamp("2024-05-14 07:00")
STARTS = pd.date_range(MORNING, periods=4, freq="5min")


def passages(seed, flow_veh_h, duration_s=900, decimals=3):
    random = np.random.default_rng(seed)
    time_s = np.sort(random.uniform(0, duration_s, flow_veh_h * duration_s // 3600))
    time_s = np.floor(time_s * 10**decimals) / 10**decimals
    table = pd.DataFrame({"site": "Elm", "time": MORNING + pd.to_timedelta(time_s, unit="s")})
    return table.assign(
        lane=random.integers(1, 4, len(table)), speed_kmh=random.integers(30, 130, len(table))
    )


@FEW
@given(SEEDS, st.sampled_from([1500, 6000]), st.sampled_from([0, 3]), st.sampled_from([{}, {"count": 1}]))
def test_passing_vehicles_are_counted(seed, flow_veh_h, decimals, more):
    vehicles = passages(seed, flow_veh_h, decimals=decimals).assign(**more)
    table = mt.convert(vehicles.sample(frac=1, random_state=seed)).table
    assert len(table) >= 14
    for row in table.itertuples():
        end = pd.Timestamp(row.time)
        speeds = vehicles.speed_kmh[vehicles.time.between(end - pd.Timedelta("1min"), end, "left")]
        assert (row.flow_veh_h, row.speed_km_h) == pytest.approx(
            (60 * len(speeds), 1 / np.mean(1 / speeds)), abs=1e-3
        )


def test_a_break_in_the_recording_is_no_empty_road():
    vehicles = passages(0, 3000)
    second = (vehicles.time - MORNING).dt.total_seconds()
    read = mt.convert(vehicles[~second.between(330, 570) & (second > 40)].assign(vehicle=lambda t: t.index))
    assert list(read.table.time_s - 7 * 3600) == [120, 180, 240, 300, 660, 720, 780, 840, 900]
    assert "recorded only in part" in " ".join(read.notes)


def test_sparse_uneven_rows_are_asked_about_and_the_answer_is_obeyed():
    vehicles = passages(1, 120, duration_s=3600)
    with pytest.raises(mt.InputError, match="set per_vehicle"):
        mt.convert(vehicles)
    assert mt.convert(vehicles, per_vehicle=False).table.flow_veh_h.isna().all()
    counted = mt.convert(vehicles.drop(columns="speed_kmh"), per_vehicle=True, interval_s=900).table
    assert (len(counted), counted.flow_veh_h.mean()) == (4, 120)


def test_speeds_that_are_polled_unevenly_are_no_vehicles():
    time_s = 30 * np.arange(40) + np.random.default_rng(0).uniform(0, 3, 40)
    table = mt.convert(pd.DataFrame({"time_s": time_s, "site": "a", "speed_kmh": 90})).table
    assert (len(table), table.flow_veh_h.count()) == (40, 0)


CLASS_HEADINGS = [
    ("cars", "trucks", "car_speed", "truck_speed"),
    ("qPKW", "qLKW", "vPKW", "vLKW"),
    ("Count Class 1", "Count Class 2", "Speed Class 1", "Speed Class 2"),
    ("light volume", "HGV volume", "light speed", "HGV speed"),
]


@FEW
@given(SEEDS, st.sampled_from(CLASS_HEADINGS))
def test_vehicle_classes_add_up_in_columns_and_in_rows(seed, headings):
    random = np.random.default_rng(seed)
    counts, speeds = random.integers(1, 150, (2, 4)), random.integers(40, 120, (2, 4))
    common = {"start": STARTS, "site": "a"}
    columns = pd.DataFrame(common | dict(zip(headings, [*counts, *speeds], strict=True)))
    rows = pd.concat(
        pd.DataFrame(common | {"type": name, "count": count, "speed": speed})
        for name, count, speed in zip(("Car", "Lorry"), counts, speeds, strict=True)
    )
    expected = np.c_[12 * counts.sum(axis=0), counts.sum(axis=0) / (counts / speeds).sum(axis=0)]
    for table in (columns, rows):
        read = mt.convert(table, flow_unit="count", speed_unit="km/h").table
        assert read[["flow_veh_h", "speed_km_h"]].to_numpy() == pytest.approx(expected, abs=1e-3)


def test_a_total_stands_for_its_classes_and_an_absent_class_is_no_silent_lane():
    rows = [(0, 1, "2", 50), (0, 1, "9", 10), (0, 2, "2", 40), (1, 1, "2", 50), (1, 2, "2", 40)]
    rows += [(1, 2, "9", 5), (1, 2, "all", 47)]
    table = pd.DataFrame(rows, columns=["start", "lane", "vehicle class", "count"])
    assert list(mt.convert(table.assign(start=STARTS[table.start])).table.flow_veh_h) == [1200, 1164]
    columns = pd.DataFrame({"start": STARTS, "qKFZ": 1800, "qLKW": 600, "vPKW": 120, "vLKW": 60})
    read = mt.convert(columns, flow_unit="veh/h", speed_unit="km/h").table
    assert set(zip(read.flow_veh_h, read.speed_km_h, strict=True)) == {(1800, 90)}


def test_classes_with_other_names_are_added_by_a_setting_which_a_caution_offers():
    table = pd.DataFrame({"start": STARTS, "site": "a", "Kurz": 100, "Lang": 20, "qPKW": 7, "qLKW": 3})
    assert set(mt.convert(table, columns={"flow": "Kurz + Lang"}, flow_unit="count").table.flow_veh_h) == {
        1440
    }
    assert '"qPKW + qLKW"' in " ".join(mt.convert(table, columns={"flow": "qPKW"}, flow_unit="count").notes)


def test_numbered_columns_are_lanes_unless_they_are_named_as_stations():
    table = pd.DataFrame({"start": STARTS, "count_1": 100, "count_2": 50})
    assert set(mt.convert(table).table.flow_veh_h) == {1800}
    road = {
        "section": [{"length_m": 900, "lanes": 2}],
        "sensor": [{"name": n, "position_m": n} for n in (1, 2)],
    }
    for read in (mt.convert(table, road), mt.convert(table, columns={"flow": "count_{sensor}"})):
        assert set(zip(read.table.sensor, read.table.flow_veh_h, strict=True)) == {("1", 1200), ("2", 600)}


@pytest.mark.parametrize(
    "more", [{"lane": [1, 2] * 2}, {"cabinet": list("xxyy")}, {"id": ["A_1", "A_2", "B_1", "B_2"]}]
)
def test_loops_at_one_place_are_the_lanes_of_a_station(more):
    loops = pd.DataFrame({"id": list("pqrs"), "km": [5, 5, 6, 6], "direction": "N"}).assign(**more)
    counts = pd.DataFrame({"start": STARTS}).merge(loops[["id"]], how="cross").assign(volume=100)
    road = mt.draft([loops, counts]).road
    assert [section.lanes for section in road.sections] == [2]
    assert list(mt.read_readings(counts, road).values[:, 2]) == [2400] * 8
    if "cabinet" not in more:
        assert list(mt.convert(counts.merge(loops)).table.flow_veh_h) == [2400] * 8


def test_two_instruments_at_one_place_are_not_added_but_named():
    table = pd.DataFrame({"start": STARTS.repeat(2), "id": ["loop", "radar"] * 4, "km": 5, "volume": 100})
    read = mt.convert(table)
    assert (set(read.table.flow_veh_h), "one place" in " ".join(read.notes)) == ({1200}, True)


def test_a_hard_shoulder_counts_only_its_own_traffic():
    table = pd.DataFrame({"start": STARTS.repeat(3), "lane": ["1", "2", "Hard shoulder"] * 4})
    counts = [100, 100, np.nan, 100, 100, 0, 100, 100, 30, 100, np.nan, 0]
    assert list(mt.convert(table.assign(count=counts)).table.flow_veh_h) == [2400, 2400, 2760, 2400]


@FEW
@given(SEEDS)
def test_running_means_and_totals_are_taken_apart(seed):
    random = np.random.default_rng(seed)
    flow, speed = 12 * random.integers(50, 300, 20), random.uniform(20, 120, 20)
    steps = np.arange(1, 21)
    ends = MORNING + pd.to_timedelta(300 * steps, unit="s")
    means = {"flow_vph": flow.cumsum() / steps, "speed_kmh": flow.cumsum() / (flow / speed).cumsum()}
    read = mt.convert(pd.DataFrame({"start": MORNING, "end": ends, **means})).table
    assert read[["interval_s", "flow_veh_h", "speed_km_h"]].to_numpy() == pytest.approx(
        np.c_[np.full(20, 300), flow, speed], abs=2e-3
    )
    meter = pd.DataFrame({"end": ends, "count": 70_000 + flow.cumsum() // 12})
    assert list(mt.convert(meter).table.flow_veh_h) == list(flow[1:])


def test_the_sign_of_a_speed_is_the_vehicle_s_direction():
    speeds = {vehicle: (20 + vehicle) * (-1) ** vehicle for vehicle in range(8)}
    rows = [(t, vehicle, 200 + speed * t, speed) for vehicle, speed in speeds.items() for t in range(5)]
    table = pd.DataFrame(rows, columns=["time_s", "vehicle", "x_m", "speed_m_s"])
    read = mt.convert(table).table.groupby("sensor").first()
    assert list(read.speed_km_h) == pytest.approx(3.6 * np.arange(20, 28))
    assert list(read.direction) == ["rising", "falling"] * 4
    assert set(mt.read_readings(table, {"section": [{"length_m": 400, "lanes": 2}]}).sensor) == set("0246")
    with pytest.raises(mt.InputError, match="pick one"):
        mt.convert(table, field=True, every_s=1)


def network(*rules):
    lanes = "".join(f'<lane id="e_{k}" {rule} speed="30" length="900"/>' for k, rule in enumerate(rules))
    return f'<net><edge id="e">{lanes}</edge></net>'


def loops(flows, values='occupancy="5" speed="25" length="5"'):
    """The definitions and the output of loops, from their flows by lane and vehicle types."""
    named = {f"d{n}": (*key, flow) for n, (key, flow) in enumerate(flows.items())}
    defined = "".join(
        f'<inductionLoop id="{name}" lane="e_{lane}" pos="400" vTypes="{types}"/>'
        for name, (lane, types, _) in named.items()
    )
    rows = "".join(
        f'<interval begin="0" end="60" id="{name}" flow="{flow}" {values}/>'
        for name, (*_, flow) in named.items()
    )
    return f"<additional>{defined}</additional>", f"<detector>{rows}</detector>"


@pytest.mark.parametrize("rule", ['allow="emergency"', 'disallow="passenger truck bus"', 'allow="bus taxi"'])
def test_a_lane_that_sumo_closes_to_traffic_is_no_silent_lane(converted, rule):
    files = loops({(1, ""): 1000, (2, ""): 800})
    assert list(converted(network(rule, 'disallow="truck"', ""), *files).flow_veh_h) == [1800]


def test_loops_of_vehicle_types_are_summed_and_never_taken_for_all_traffic(converted):
    typed = {(0, "car van"): 900, (0, "hgv"): 100, (1, "car van"): 700, (1, "hgv"): 20}
    assert list(converted(network("", ""), *loops(typed)).flow_veh_h) == [1720]
    beside_all = {(0, ""): 1000, (1, ""): 720, (0, "hgv"): 100, (1, "hgv"): 20}
    assert list(converted(network("", ""), *loops(beside_all)).flow_veh_h) == [1720]
    with pytest.raises(mt.InputError, match="vTypes"):
        converted(network("", ""), *loops({(0, "hgv"): 100, (1, "hgv"): 20}))


def test_a_mesoscopic_loop_reports_all_lanes_also_to_a_drafted_road(saved):
    defined, output = loops({(k, ""): 2700 for k in range(3)}, 'sampledSeconds="90" density="30" speed="25"')
    road = mt.draft([saved(network("", "", "")), saved(defined)]).road
    assert mt.read_readings(saved(output), road).values.tolist() == [[30, 90, 2700]]


def test_sumo_s_instant_loops_are_counted(converted):
    row = '<instantOut id="d0" time="{}" state="{}" speed="20"/>'.format
    events = "".join(row(t + 0.5, state) for t in range(0, 120, 3) for state in ("enter", "stay", "leave"))
    table = converted(f"<instantE1>{events}</instantE1>")
    assert table[["time_s", "flow_veh_h", "speed_km_h"]].to_numpy().tolist() == [
        [60, 1200, 72],
        [120, 1200, 72],
    ]


def test_portal_s_counts_are_scaled_up_for_the_samples_that_they_lack(converted):
    rows = [
        f"2024-06-04T07:00:00-07:00,00:15:00,{name},60,{8 * samples},8,{samples}"
        for name, samples in (("1", 45), ("2", 30), ("3", 5))
    ]
    table = converted(
        "\n".join(["starttime,resolution,detector_id,speed,volume,occupancy,countreadings", *rows])
    )
    assert dict(zip(table.sensor, table.flow_veh_h, strict=True)) == {"1": 1440, "2": 1440}


def test_a_rising_flow_is_no_running_total_unless_its_unit_says_so():
    table = pd.DataFrame(
        {"end": pd.date_range(MORNING, periods=20, freq="5min"), "flow": range(2600, 6600, 200)}
    )
    assert list(mt.convert(table).table.flow_veh_h) == list(table.flow)
    assert set(mt.convert(table, flow_unit="cumulative").table.flow_veh_h) == {2400}


@pytest.mark.parametrize(
    "headings",
    [
        "cars,lgv,ogv1,psv",
        "car_count,truck_count,rv_count,other_count",
        "cars,cars with trailer,trucks,semis",
        "count_l1,count_l2,count_l3,count_shoulder",
    ],
)
def test_no_class_and_no_shoulder_is_left_out_of_the_sum(converted, headings):
    assert list(converted(f"start,end,site,{headings}\n07:00,07:05,a,140,30,20,10\n").flow_veh_h) == [2400]


def test_an_unknown_column_beside_the_classes_is_named():
    table = pd.DataFrame({"start": STARTS, "cars": 100, "trucks": 20, "tractors": 5})
    assert '"cars + trucks + tractors"' in " ".join(mt.convert(table).notes)


@FEW
@given(SEEDS, st.sampled_from(["lane", "vehicle class"]), st.sampled_from(["0", "9", "Querschnitt"]))
def test_a_row_that_is_always_the_sum_of_the_others_is_their_total(seed, heading, label):
    counts = np.random.default_rng(seed).integers(1, 100, (2, 10))
    starts = pd.date_range(MORNING, periods=10, freq="5min")
    rows = zip(("1", "2", label), (*counts, counts.sum(axis=0)), strict=True)
    table = pd.concat(pd.DataFrame({"start": starts, heading: name, "count": own}) for name, own in rows)
    assert list(mt.convert(table).table.flow_veh_h) == list(12 * counts.sum(axis=0))


def test_lanes_of_two_directions_are_not_summed():
    table = pd.DataFrame({"start": STARTS.repeat(4), "lane": ["NB1", "NB2", "SB1", "SB2"] * 4, "count": 100})
    assert list(mt.convert(table, direction="N").table.flow_veh_h) == [2400] * 4


def test_a_record_s_number_and_a_time_on_the_loop_do_not_hide_the_vehicles():
    vehicles = passages(2, 3000).drop(columns="site")
    vehicles = vehicles.assign(id=vehicles.index, duration_s=20 / vehicles.speed_kmh)
    assert mt.convert(vehicles).table.flow_veh_h.mean() == 3000


def test_a_loop_in_a_bus_lane_adds_its_traffic(converted):
    files = loops({(0, ""): 300, (1, ""): 1000, (2, ""): 800})
    assert list(converted(network('allow="bus hov"', "", ""), *files).flow_veh_h) == [2100]
