"""The small tables do what pandas does, and the size of the pieces changes nothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.core import progress
from mhe_traffic.io import columns, growing, output
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.tables import sheets, table_reader
from mhe_traffic.traffic import readings
from tests.io.fixtures import ROAD, TIDY

ROWS = st.lists(st.tuples(st.sampled_from(["", "b", "a"]), st.sampled_from([np.nan, 0.5, 2.0])), max_size=5)


@given(st.lists(ROWS, min_size=1, max_size=4))
def test_pieces_join_group_and_sort_as_in_pandas(pieces):
    frames = [pd.DataFrame(rows, columns=["name", "x"], dtype=object).astype({"x": float}) for rows in pieces]
    whole = pd.concat(frames, ignore_index=True)
    small = [
        columns.table_of({"name": columns.categorical(t["name"]), "x": columns.compact(t["x"])}, len(t))
        for t in frames
    ]
    grown = growing.GrowingTable()
    for table in small:
        grown.add(table)
    for table in (grown.table(), columns.concatenated(small)):
        pd.testing.assert_frame_equal(columns.plain(table), whole)
        groups = whole.groupby(["name", "x"], dropna=False, sort=False).ngroup()
        assert list(columns.groups(table, ["name", "x"])) == list(groups)
        assert columns.count_groups(table, ["name", "x"]) == groups.nunique()
        order = whole.sort_values(["name", "x"], kind="stable").index
        assert list(columns.sort_order(table, ["name", "x"])) == list(order)


def test_a_long_column_gets_the_right_codes():
    values = np.random.default_rng(0).choice([np.nan, *range(300)], 2 * columns.BLOCK_ROWS + 5)
    np.testing.assert_array_equal(np.asarray(columns.categorical(values)), values)


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_small_pieces_give_what_one_does(tmp_path_factory, seed):
    random = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [pd.date_range("2024-05-14 07:00", periods=12, freq="min"), [100, 900, 1500], [1, 2, 3]],
        names=["start", "position_m", "lane"],
    )
    table = pd.DataFrame(
        {"count": random.integers(5, 30, 108), "speed_kmh": random.uniform(80, 110, 108)}, index
    )
    folder = tmp_path_factory.mktemp("pieces")
    pd.concat([table.sample(frac=0.8, random_state=seed), table[50:60]]).to_csv(folder / "lanes.csv")

    def written(name):
        result = mt.estimate(ROAD, folder / "lanes.csv", method="interpolate")
        result.save(folder / f"{name}.csv.gz")
        result.save(folder / f"{name}.parquet")
        tables = pd.read_csv(folder / f"{name}.csv.gz"), pd.read_parquet(folder / f"{name}.parquet")
        return result.notes, result.readings.to_frame(), *tables

    whole = written("whole")
    with pytest.MonkeyPatch.context() as patch:
        for module, names in {
            sheets: ["_VALUES_AT_A_TIME", "_FEWEST_ROWS_AT_A_TIME"],
            table_reader: ["BLOCK_ROWS", "_FEWEST_ROWS_IN_A_BLOCK"],
            growing: ["_MOST_NUMBERS", "_MOST_STAMPS"],
            output: ["_LINES_AT_A_TIME"],
            readings: ["_BLOCK"],
        }.items():
            for name in names:
                patch.setattr(module, name, 9)
        notes, *tables = written("pieces")
    assert notes == whole[0]
    for table, expected in zip(tables, whole[1:], strict=True):
        pd.testing.assert_frame_equal(table, expected)


def test_a_header_of_many_stations_is_read_whole(converted):
    names = [f"A station with a very long name, number {n}, by the river" + " " * 900 for n in range(300)]
    text = pd.DataFrame([[60, *[50] * 300]], columns=["time_s", *names]).to_csv(index=False)
    assert len(converted(text, speed_unit="km/h")) == 300


@pytest.mark.parametrize(
    ("limit", "message"), [("MAX_ROWS", "files together"), ("MAX_NAMES", "distinct values")]
)
def test_the_limits_on_rows_and_names_hold(converted, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 7 if limit == "MAX_ROWS" else 1)
    with pytest.raises(mt.InputError, match=message):
        converted(TIDY, TIDY)


def test_long_work_prints_its_progress_into_a_log_now_and_then(monkeypatch, capsys):
    clock_s = iter(range(0, 100, 6))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock_s)}))
    with progress.progress_bar("Estimating") as report:
        for step in range(1, 11):
            report(step / 10)
    assert capsys.readouterr().err == "Estimating: 20 % after 12 s\nEstimating: 70 % after 42 s\n"
