import io
from contextlib import suppress

import numpy as np
import pytest

import mhe_traffic as mt
from mhe_traffic.io.checkpoint import Checkpoint, read_checkpoint, write_checkpoint

SAVED = Checkpoint({"name": "Süd", "values": [0.1, None]}, {"estimator/states": np.arange(6.0).reshape(2, 3)})


@pytest.fixture
def path(tmp_path):
    write_checkpoint(SAVED, tmp_path / "state")
    return tmp_path / "state"


def archive(**arrays):
    np.savez(content := io.BytesIO(), **arrays)
    return content.getvalue()


def test_no_changed_or_missing_byte_gives_another_state(path):
    whole = path.read_bytes()
    opened = 0
    flipped = [whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in range(0, len(whole), 3)]
    for content in [whole, *flipped, *(whole[:at] for at in range(0, len(whole), 50))]:
        path.write_bytes(content)
        with suppress(mt.InputError):
            np.testing.assert_equal(tuple(read_checkpoint(path)), tuple(SAVED))
            opened += 1
    assert 0 < opened < len(flipped) / 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"time_s,sensor\n", "damaged"),
        (archive(format_version=1, metadata=np.array([{}], dtype=object)), "damaged"),
        (archive(format_version=1, q=np.zeros(3)), "damaged"),
        (archive(format_version=5), "format version 5; upgrade"),
    ],
    ids=["text", "pickle", "another archive", "newer"],
)
def test_other_files_are_refused(path, content, message):
    path.write_bytes(content)
    with pytest.raises(mt.InputError, match=message):
        read_checkpoint(path)


def test_a_failed_write_keeps_the_last_checkpoint(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(mt.InputError, match="No space left"):
        write_checkpoint(Checkpoint({}, {}), path)
    assert read_checkpoint(path).metadata == SAVED.metadata
    assert list(path.parent.iterdir()) == [path]
