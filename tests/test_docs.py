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

from docs.make_reference import reference
from tests.roads import ROOT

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
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "example"}
    for language, file_name, code in BLOCK.findall(text):
        if file_name:
            Path(file_name).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            run = subprocess.run(
                ["bash", "-eo", "pipefail", "-c", SETTING_UP.sub("", code)], capture_output=True
            )
            assert run.returncode == 0, run.stderr.decode()


def test_a_file_that_a_page_shows_is_the_one_in_the_project():
    shown = {name: code for page in PAGES for _, name, code in BLOCK.findall(page.read_text()) if "/" in name}
    assert len(shown) >= 3
    assert shown == {name: (ROOT / name).read_text() for name in shown}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_every_page_is_linked_from_the_readme():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


def test_files_that_the_pages_and_the_code_name_exist():
    named = re.compile(
        r"(?<![\w/])(?:docs|benchmarks|examples|models|tests|mhe_traffic)/[a-z0-9_/-]+\.(?:md|py)"
    )
    files = [
        *PAGES,
        *(file for folder in ("mhe_traffic", "examples", "models") for file in (ROOT / folder).rglob("*.py")),
    ]
    assert [
        (file.name, name)
        for file in files
        for name in named.findall(file.read_text())
        if not (ROOT / name).exists()
    ] == []


def test_the_reference_is_current():
    assert (ROOT / "docs" / "reference.md").read_text() == reference(), "run `make reference`"


def test_flags_that_the_manual_names_exist():
    known = {"--help", *re.findall(r"--[a-z][a-z-]+", reference())}
    for page in PAGES:
        assert set(re.findall(r"`(--[a-z][a-z-]+)", page.read_text())) - known == set(), page.name
