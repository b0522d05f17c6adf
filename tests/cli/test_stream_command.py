import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import mhe_traffic as mt
from tests.roads import plain_road

COMMAND = [sys.executable, "-m", "mhe_traffic", "stream", "road.toml", "--checkpoint", "state"]
CELLS = 4
posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs signals")


@pytest.fixture
def feed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mt.simulate(plain_road(CELLS), duration_s=600).readings.round(2).to_csv("data.csv", index=False)
    mt.write_road(mt.estimate(plain_road(CELLS), "data.csv", method="interpolate").road, "road.toml")
    return Path("data.csv").read_bytes()


@pytest.fixture
def stream(cli, monkeypatch):
    def run(content, *flags):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        return cli("stream", "road.toml", *flags)

    return run


def started(content, *flags):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = subprocess.Popen([*COMMAND, *flags], bufsize=0, **pipes)
    process.stdin.write(content)
    return process


def rows(process, count):
    return b"".join(process.stdout.readline() for _ in range(1 + count * CELLS)).decode()


def test_it_prints_what_estimate_prints_however_the_feed_was_saved(feed, cli, stream):
    expected = cli("estimate", "road.toml", "data.csv")[1]
    for content in (feed, feed.decode().replace("\n", "\r\n").encode("utf-16"), feed.rstrip()):
        assert stream(content) == (0, expected, "Readings: 40 on time.\n")


def test_the_forecasts_go_on_in_their_file_after_a_restart(feed, cli, stream):
    cli("estimate", "road.toml", "data.csv", "--forecast", "whole.csv", "--ahead", 60)
    Path("live.csv").write_text("from another run")
    for content in b"".join(feed.splitlines(keepends=True)[:21]), feed:
        assert stream(content, "--checkpoint", "state", "--forecast", "live.csv", "--ahead", 60)[0] == 0
    assert Path("live.csv").read_text() == Path("whole.csv").read_text()
    assert stream(feed, "--ahead", 60)[:2] == (2, "")


def test_a_damaged_checkpoint_and_a_feed_of_nonsense_are_bad_input(feed, stream):
    Path("state").write_bytes(b"half")
    status, printed, error = stream(feed, "--checkpoint", "state")
    assert (status, printed, Path("state").read_bytes()) == (2, "", b"half")
    assert "state is damaged" in error
    assert stream(b"hello\nworld\n")[:2] == (2, "")


@posix_only
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM"])
def test_a_signal_ends_it_cleanly_and_the_rest_of_the_feed_goes_on(stop, feed, stream):
    cut = feed.index(b"180.0,detector-4")
    with started(feed[:cut]) as process:
        before = rows(process, 5)
        process.send_signal(getattr(signal, stop))
        assert process.wait() == 0
        assert (process.stdout.read(), process.stderr.read()) == (b"", b"Readings: 11 on time.\n")
    after = stream(feed[cut:], "--checkpoint", "state")[1]
    assert before + after.partition("\n")[2] == stream(feed)[1]


@posix_only
def test_killed_in_full_flight_it_resumes_from_a_replay(feed, stream):
    with started(feed) as process:
        before = rows(process, 7)
        process.kill()
        before += process.stdout.read().decode()
    _, after, notes = stream(feed, "--checkpoint", "state")
    assert "from before the checkpoint" in notes
    assert list(dict.fromkeys((before + after).splitlines())) == stream(feed)[1].splitlines()


@posix_only
def test_silence_brings_the_latest_row_and_a_closed_pipe_loses_none(feed, stream):
    cut = feed.index(b"\n90.0,") + 1
    with started(feed[:cut], "--wait", "0.01") as process:
        before = rows(process, 2)
        process.stdout.close()
        process.stdin.write(feed[cut:])
        assert process.wait() == 0
        assert b"Error" not in process.stderr.read()
    assert before + stream(feed, "--checkpoint", "state")[1].partition("\n")[2] == stream(feed)[1]
