from pathlib import Path

import pytest

import mhe_traffic as mt
from mhe_traffic.workflows.jobs.manifest import read_manifest

JOB = "[[job]]\nroad = 'road.toml'\ndata = 'a.csv'\n"


def jobs_of(text, folder):
    (folder / "jobs.toml").write_text(text)
    return read_manifest(folder / "jobs.toml")[0]


def test_each_file_and_method_is_a_job_and_results_are_never_inputs(tmp_path):
    folder = tmp_path / "route [5]"
    for name in ("may/01.csv", "june/01.csv.gz", "june/2.6.25.csv", "results/old.csv"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    top = "methods = ['mhe', 'asm']\nsmooth = true\nevery_s = 60\n"
    jobs = jobs_of(top + JOB + "each = '**/*.csv*'\nevery_s = 30\n" + JOB + "method = 'ekf'\n", folder)
    days = ["june/01", "june/2.6.25", "may/01"]
    assert [job.name for job in jobs] == [
        *(f"road/{d}.{m}" for d in days for m in ("mhe", "asm")),
        "road.ekf",
    ]
    assert jobs[0].data == (folder / "june/01.csv.gz", folder / "a.csv")
    assert jobs[0].result == folder / "results/road/june/01.mhe.csv"
    assert jobs[0].settings == {"method": "mhe", "smooth": True, "every_s": 30}
    assert jobs[-1].settings == {"method": "ekf", "smooth": True, "every_s": 60}


def test_a_dictionary_counts_paths_from_the_working_folder():
    [job], _ = read_manifest({"job": [{"road": Path("road.toml"), "data": Path("a.csv")}]})
    assert job.inputs == [Path.cwd() / "road.toml", Path.cwd() / "a.csv"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "'job' is missing"),
        (JOB + "horizont = 3", "unknown key 'horizont' in job 1"),
        (JOB + JOB, "two jobs are called 'road.mhe'"),
        (JOB + "name = '../up'", "outside the results' folder"),
        ("[[job]]\nroad = 'road.toml'", "job 1 has no readings"),
        ("out = '.'\n" + JOB.replace("a.csv", "summary.csv"), "both an input and a result"),
        ("out = '.'\n" + JOB.replace("a.csv", "."), "both an input and a result"),
        (JOB + "horizon = 'long'", "horizon in job 1 is 'long'"),
    ],
)
def test_a_faulty_manifest_is_refused(text, message, tmp_path):
    with pytest.raises(mt.InputError, match=message):
        jobs_of(text, tmp_path)
