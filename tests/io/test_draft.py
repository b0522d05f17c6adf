import numpy as np
import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.workflows.draft import draft
from tests.io import fixtures as f


def test_a_station_list_gives_a_road_that_reads_the_district(cli, saved, tmp_path):
    stations = saved(f.PEMS_LIST)
    day = saved(f.PEMS_5MIN)
    out = tmp_path / "road.toml"
    status, _, error = cli("draft", stations)
    assert status == 2
    assert "405 N, 5 S; pick one" in error
    assert cli("draft", stations, "--freeway", 5, "--direction", "s", "--out", out)[0] == 0
    road = mt.read_road(out)
    assert [(s.length_m, s.lanes) for s in road.sections] == [(1207, 2), (pytest.approx(402.4), 3)]
    assert [(ramp.kind, ramp.position_m) for ramp in road.ramps] == [("on", 1207)]
    assert road.postmiles.at(1609.344) == pytest.approx(10.5)
    assert "diagram" not in road.given()

    assert cli("convert", day, "--out", tmp_path / "tidy.csv")[0] == 0
    for source in (day, tmp_path / "tidy.csv"):
        readings = mt.read_readings(source, road)
        assert set(zip(readings.link, readings.position_m.round(), strict=True)) == {
            ("main", 0),
            ("main", 1609),
            ("on 1200003", 100),
        }
        assert readings.clock + pd.Timedelta(seconds=readings.time_s[0]) == pd.Timestamp("2024-03-05T16:05Z")


@pytest.mark.parametrize("rising", [True, False])
def test_waves_in_a_queue_show_which_way_the_traffic_goes(rising):
    time_s, along_m = (grid.ravel() for grid in np.meshgrid(np.arange(30, 3600, 30), [0, 400, 900]))
    table = pd.DataFrame({"time_s": time_s, "km": 50 + along_m / (1000 if rising else -1000)})
    road = draft(table.assign(speed_kmh=35 + 20 * np.sin((time_s + along_m / 5) / 90))).road
    assert (road.postmiles.start, road.postmiles.rising, road.length_m) == (50, rising, 900)
    with pytest.raises(mt.InputError, match="give --rising or --falling"):
        draft(table.assign(speed=100))


def test_a_road_far_longer_than_its_readings_says_how_to_cut_it():
    stations = pd.DataFrame({"station": list("abc"), "postmile": [1, 1.5, 9], "direction": "N"})
    readings = pd.DataFrame({"time_s": 30, "station": list("ab"), "speed_mph": 60})
    assert "--between 1 1.5 keeps" in " ".join(draft([stations, readings]).notes)


def test_settings_go_into_the_road_and_survive_being_written(cli, saved, tmp_path):
    table = saved("when,km,V85\n01/02/2024 06:00,7,60\n01/02/2024 06:00,8,50\n")
    out = tmp_path / "road.toml"
    settings = ["columns.time=when", "columns.speed=V85", "speed_unit=mph", "day_first=true", "no_value=[99]"]
    settings += ["time_zero=2024-02-01T05:00:00", "time_zone=Europe/London"]
    assert (
        cli("draft", table, "--falling", *(f"--set={setting}" for setting in settings), "--out", out)[0] == 0
    )
    mt.write_road(road := mt.read_road(out), out)
    assert mt.read_road(out).model_dump() == road.model_dump()
    first = mt.read_readings(table, out).to_frame().iloc[0]
    assert list(first[["time_s", "position_m", "speed_km_h"]]) == pytest.approx([3600, 0, 50 * f.MPH])


def test_a_route_through_a_network_places_what_sumo_wrote(saved, tmp_path):
    network = [saved(f.SUMO_NET), saved(f.SUMO_ADD)]
    draft(network).save(tmp_path / "road.toml")
    road = mt.read_road(tmp_path / "road.toml")
    assert [(section.length_m, section.lanes) for section in road.sections] == [(500, 2), (300, 1)]
    assert [(ramp.name, ramp.kind, ramp.position_m) for ramp in road.ramps] == [("exit", "off", 490)]
    assert draft(network, route=["a", "exit"]).road.length_m == 640

    outputs = [saved(text) for text in (f.SUMO_LOOPS, f.SUMO_FCD, f.SUMO_LANES)]
    table = mt.read_readings(outputs, road).to_frame().set_index("sensor")
    expected = {
        "w": [30, np.nan, 36, np.nan],
        "v": [494, np.nan, 72, np.nan],
        "a": [245, 40, 54, 2160],
        "d": [400, 40, 54, 1800],
        "last": [600, 0, np.nan, 0],
    }
    assert list(table.index) == list(expected)
    values = table[["position_m", "density_veh_km", "speed_km_h", "flow_veh_h"]].to_numpy()
    assert values == pytest.approx(np.array(list(expected.values())), nan_ok=True)
    by_hand = road.changed(sensors=(), edges=())
    assert mt.read_readings(outputs + network, by_hand).to_frame().set_index("sensor").equals(table)


def test_a_freeway_that_no_column_names_is_a_caution_and_assumptions_are_reported(saved):
    table = saved("time_s,Corridor,direction,milepost,speed_mph\n60,I-84,EB,1,60\n60,I-84,EB,2,50\n")
    unnamed = mt.draft(table, freeway="I-84")
    assert any(note.startswith("No file names a freeway") for note in unnamed.notes)
    assert any("columns not used: Corridor" in note for note in unnamed.notes)
    assert unnamed.road.name == table.stem
    named = mt.draft(table, freeway="I-84", columns={"freeway": "Corridor"})
    assert not any(note.startswith("No file names") for note in named.notes)
    assert named.road.name == "I-84 E"
