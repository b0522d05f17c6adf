"""Makes a solver visible by its entry point, as installing its package would."""

import tomllib

from tests.roads import ROOT


def register(name, target, folder, monkeypatch):
    record = folder / f"plug_in_{name.replace('-', '_')}-0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: plug-in-{name}\nVersion: 0\n")
    (record / "entry_points.txt").write_text(f"[mhe_traffic.solvers]\n{name} = {target}\n")
    monkeypatch.syspath_prepend(folder)


def register_ours(folder, monkeypatch):
    """The packages in `solvers/`."""
    for project in (ROOT / "solvers").glob("*/pyproject.toml"):
        entries = tomllib.loads(project.read_text())["project"]["entry-points"]["mhe_traffic.solvers"]
        monkeypatch.syspath_prepend(project.parent)
        for name, target in entries.items():
            register(name, target, folder, monkeypatch)
