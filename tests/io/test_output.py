import os

import pandas as pd
import pytest

from mhe_traffic.io.output import write_table
from tests.io import fixtures as f

TABLE = pd.DataFrame({"a": [1]})


@pytest.mark.parametrize("out", ["days/inner/monday.csv", "days/../days/inner/monday.csv", "link.csv"])
@pytest.mark.parametrize("command", [["convert"], ["draft"], ["estimate", "days/road.toml"]])
def test_no_output_replaces_a_file_in_a_folder_of_inputs(cli, tmp_path, monkeypatch, command, out):
    monkeypatch.chdir(tmp_path)
    (raw := tmp_path / "days/inner/monday.csv").parent.mkdir(parents=True)
    raw.write_text(f.TABLE)
    (tmp_path / "link.csv").symlink_to(raw)
    for _ in range(2):  # a road beside the readings is no reading
        assert cli("draft", "days", "--out", "days/road.toml")[0] == 0
    status, _, error = cli(*command, "days", "--out", out)
    assert (status, raw.read_text()) == (2, f.TABLE)
    assert "already an input" in error


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
@pytest.mark.parametrize("name", ["e.csv", "e.csv.gz", "e.parquet"])
def test_a_file_is_synced_before_it_takes_the_place_and_the_mode_of_the_old(
    tmp_path, monkeypatch, name, mode
):
    (path := tmp_path / name).write_bytes(b"old")
    path.chmod(mode)
    at_syncs = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: at_syncs.append(path.read_bytes()))
    write_table(TABLE, path)
    assert at_syncs == [b"old", path.read_bytes()]
    assert (path.stat().st_mode & 0o777, list(tmp_path.iterdir())) == (mode, [path])


def test_a_packed_file_unpacks_to_its_own_name(tmp_path):
    write_table(TABLE, tmp_path / "e.csv.gz")
    assert (tmp_path / "e.csv.gz").read_bytes()[10:].startswith(b"e.csv\0")
    assert pd.read_csv(tmp_path / "e.csv.gz").equals(TABLE)
