from itertools import count

import pytest

from mhe_traffic.workflows.convert import convert


@pytest.fixture
def saved(tmp_path):
    """Saves text or bytes, under a name that says nothing of the format."""
    numbers = count()

    def save(content, name=None):
        path = tmp_path / (name or f"file{next(numbers)}")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def converted(saved):
    """The tidy table of some files' contents."""
    return lambda *contents, **options: convert([saved(content) for content in contents], **options).table
