"""Every verdict of the manual is the one that its study reaches with the first seed alone."""

import re
import sys
from importlib import import_module

import pytest

from tests.roads import ROOT

sys.path.append(str(ROOT / "examples"))
studies = import_module("studies")

# | claim | our figures | **verdict** | `script` |
ROW = re.compile(r"^\| (.+?) \| .+ \| \*\*(holds|partly|does not hold)\*\* \| `(\w+)` \|$", re.MULTILINE)
STATED = ROW.findall((ROOT / "docs" / "studies.md").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", sorted({name for *_, name in STATED}))
def test_the_manual_states_a_studys_verdicts(name):
    found = {finding.claim: finding.verdict for finding in import_module(name).findings(studies.SEEDS[:1])}
    assert found == {claim: verdict for claim, verdict, script in STATED if script == name}


def test_the_manual_has_every_study():
    assert {name for *_, name in STATED} == set(studies.names())
