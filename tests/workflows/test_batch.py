import os
import signal
from pathlib import Path

import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.workflows.jobs import job
from tests.roads import plain_road

MANIFEST = "methods = ['mhe', 'interpolate']\n[[job]]\nroad = 'road.toml'\neach = 'days/*.csv'\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    road = plain_road(cells=4)
    mt.write_road(road, "road.toml")
    Path("days").mkdir()
    for day in (1, 2):
        mt.simulate(road, duration_s=150, seed=day).readings.to_csv(f"days/{day}.csv", index=False)
    Path("jobs.toml").write_text(MANIFEST)
    return tmp_path


def redone():
    return list(mt.batch("jobs.toml", workers=1).query("status == 'done'").job)


def results(folder):
    return {path.name: path.read_bytes() for path in Path(folder, "road").glob("[!.]*")}


def test_a_bad_file_fails_its_own_jobs_only(cli):
    Path("days/1.csv").write_text("time_s,position_m,speed_km_h\n")
    status, printed, notes = cli("batch", "jobs.toml", "--workers", 1)
    summary = pd.read_csv("results/summary.csv")
    assert (status, printed) == (1, "Jobs: 2 done, 0 skipped, 2 failed.\n")
    assert "road/1.mhe failed: " in notes
    assert list(summary.status) == ["failed", "failed", "done", "done"]
    assert "1.csv" in summary.message[0]
    mt.estimate("road.toml", "days/2.csv").save("alone.csv")
    assert Path(summary.result[2]).read_bytes() == Path("alone.csv").read_bytes()


def test_a_rerun_does_only_what_has_changed():
    Path("jobs.toml").write_text(MANIFEST.replace("'mhe', ", ""))
    both = ["road/1.interpolate", "road/2.interpolate"]
    assert redone() == both
    os.utime("days/1.csv", (0, 0))
    assert redone() == []
    Path("days/1.csv").write_bytes(Path("days/2.csv").read_bytes())
    assert redone() == both[:1]
    Path("results/road/2.interpolate.csv").write_text("cut short")
    assert redone() == both[1:]
    Path("results/.receipts/road/1.interpolate.json").write_text("[")
    assert redone() == both[:1]
    mt.write_road(plain_road(cells=5), "road.toml")
    assert redone() == both
    Path("jobs.toml").write_text("every_s = 60\n" + Path("jobs.toml").read_text())
    assert redone() == both


def test_a_folder_of_readings_changes_with_its_files():
    Path("days/2.csv").rename("2.csv")
    manifest = {"job": [{"road": "road.toml", "data": "days", "method": "interpolate"}]}
    statuses = [mt.batch(manifest, workers=1).status[0] for _ in range(2)]
    Path("2.csv").replace("days/1.csv")
    assert [*statuses, mt.batch(manifest, workers=1).status[0]] == ["done", "skipped", "done"]


def test_results_can_be_parquet():
    pytest.importorskip("pyarrow")
    jobs = [{"road": "road.toml", "data": "days/1.csv"}]
    summary = mt.batch({"format": "parquet", "job": jobs}, workers=1)
    expected = mt.estimate("road.toml", "days/1.csv").to_frame().round(3)
    pd.testing.assert_frame_equal(pd.read_parquet(summary.result[0]), expected, check_dtype=False)


def test_an_unknown_method_stops_the_batch_before_it_starts(cli, folder):
    Path("jobs.toml").write_text(MANIFEST.replace("interpolate", "magic"))
    status, _, error = cli("batch", "jobs.toml")
    assert status == 2
    assert "no method 'magic'" in error
    assert not Path("results").exists()


def test_two_workers_on_loopback_match_a_serial_run_though_one_is_killed(folder):
    distributed = pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    from mhe_traffic.workflows.jobs.cluster import local_client

    class KillOnce(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **details):
            if finish == "executing" and not (folder / "killed").exists():
                (folder / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)

    def listening():
        processes = [psutil.Process(), *psutil.Process().children()]
        return {c.laddr for process in processes for c in process.net_connections() if c.status == "LISTEN"}

    mt.batch("jobs.toml", workers=1)
    Path("results").rename("serial")
    before = listening()
    with local_client(2, "1500MB") as client:
        assert {worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()} == {1.5e9}
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
        client.register_plugin(KillOnce())
        summary = mt.batch("jobs.toml", scheduler=client.scheduler.address)
    assert (folder / "killed").exists()
    assert "failed" not in list(summary.status)
    assert len(results("serial")) == 4
    assert results("results") == results("serial")


def test_a_name_a_nested_file_or_other_code_makes_a_result_stale(monkeypatch):
    manifest = {"job": [{"road": "road.toml", "data": "days", "method": "interpolate"}], "out": "days/out"}
    Path("days/inner").mkdir()
    Path("days/2.csv").rename("2.csv")
    changes = [
        lambda: None,
        lambda: Path("days/1.csv").rename("days/inner/1.csv"),
        lambda: Path("days/inner/1.csv").rename("days/inner/mph.csv"),
        lambda: Path("2.csv").replace("days/inner/mph.csv"),
        lambda: monkeypatch.setattr(job, "_program_versions", dict),
    ]
    for change in changes:
        change()
        assert [mt.batch(manifest, workers=1).status[0] for _ in range(2)] == ["done", "skipped"]


@pytest.mark.parametrize("flags", [["lots"], ["4"], ["4GB", "--workers", 1]])
def test_a_memory_limit_that_cannot_hold_is_refused(cli, flags):
    pytest.importorskip("distributed")
    status, _, error = cli("batch", "jobs.toml", "--memory-limit", *flags)
    assert (status, "memory limit" in error) == (2, True)
