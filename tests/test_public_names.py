"""What users are shown is public, and what a release showed them stays."""

import re

import pytest

import mhe_traffic as mt
from mhe_traffic.core.errors import install_hint
from tests.roads import ROOT

SHOWN = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("examples/*.py")),
    *sorted(ROOT.glob("models/*.py")),
]


@pytest.mark.parametrize("file", SHOWN, ids=lambda file: file.name)
def test_examples_and_pages_use_public_names_only(file):
    text = file.read_text()
    assert re.findall(r"from mhe_traffic\b.*|import mhe_traffic\..*|`mhe_traffic\.\w+\.[\w.]+", text) == []
    assert set(re.findall(r"\bmt\.(\w+)", text)) - {*mt.__all__, "NAME"} == set()


@pytest.mark.parametrize("name", mt.__all__)
def test_a_public_name_says_what_it_is(name):
    assert getattr(mt, name).__doc__.split("\n\n")[0].strip().endswith((".", ":"))


def test_nothing_tells_users_to_install_the_bare_name():
    bare = re.compile(r"pip install\W+mhe.traffic")
    assert [
        file.name for file in [*SHOWN, *ROOT.glob("mhe_traffic/**/*.py")] if bare.search(file.read_text())
    ] == []
    assert f"{ROOT}[parquet]" in install_hint("parquet")
