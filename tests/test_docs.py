"""Runs the examples of the README and the manual, page by page, in a folder of their own.

A block marked `sh` is commands and one marked `python` a program; a page's programs share their names.
A block with a file name after its language is saved under that name. Any other block is only shown.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mhe_traffic as mt
from tests.roads import ROOT, SHARED

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)[ ]*(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SETTING_UP = re.compile(r"^(make|pip|git|cd|source) .*\n", re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    folder, text = tmp_path / "project", page.read_text()
    for name in ("models", "examples", "mhe_traffic/demo_data"):
        shutil.copytree(ROOT / name, folder / name)
    if SHARED.is_dir():
        (tmp_path / "shared").symlink_to(SHARED)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "example"}
    for language, file_name, code in BLOCK.findall(text):
        if "../shared" in code and not SHARED.is_dir():
            pytest.skip("the rest of the page needs the outside data")
        if file_name:
            Path(file_name).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            run = subprocess.run(
                ["bash", "-eo", "pipefail", "-c", SETTING_UP.sub("", code)], capture_output=True
            )
            assert run.returncode == 0, run.stderr.decode()


def test_links_lead_somewhere_and_every_page_is_linked_from_the_readme():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


def test_every_public_name_exists_and_is_listed():
    listed = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in mt.__all__ if getattr(mt, name) is None or f"`{name}`" not in listed] == []
