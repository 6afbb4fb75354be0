"""A rerun does only what has changed, and gives the files of a fresh run."""

import shutil
import subprocess
import sys

import pytest

from tests.helpers import call, summary

KEYS = ["stacks.radii_deg=[30]", "stacks.min_records=5"]


@pytest.fixture(scope="module")
def grown(simulated, tmp_path_factory):
    """Run all events but one, and then all. Return the command and both summaries."""
    whole = simulated("ss", 160, "simulate.records_per_event=4")
    root = tmp_path_factory.mktemp("grown")
    archive = shutil.copytree(whole, root / "archive")
    new = sorted(archive.glob("*.h5"))[20]
    new.unlink()
    run = "run", "ss", "--archive", archive, "--out", root / "out"
    call(*run, keys=KEYS)
    first = summary(root / "out")
    shutil.copy(whole / new.name, archive)
    call(*run, keys=KEYS)
    return run, first, summary(root / "out")


def test_a_new_event_restacks_only_its_caps(grown, tmp_path):
    run, first, second = grown
    assert second["counts"]["units_computed"] == 1
    assert 0 < second["stacks_computed"] < first["stacks_computed"] / 2
    call(*run[:-1], tmp_path, keys=[*KEYS, "report.formats=[pdf, svg]"])
    for path in [*tmp_path.glob("*.csv"), tmp_path / "stack_traces.nc"]:
        assert path.read_bytes() == (run[-1] / path.name).read_bytes(), path.name
    assert (tmp_path / "figures" / "vespagram.pdf").read_bytes().startswith(b"%PDF")
    assert "<svg" in (tmp_path / "figures" / "vespagram.svg").read_text()


def test_an_unchanged_rerun_imports_no_network_and_draws_nothing(grown):
    run = grown[0]
    out = run[-1]
    call(*run, keys=KEYS)
    drawn = {path: path.stat().st_mtime_ns for path in out.glob("figures/*")}
    command = [sys.executable, "-X", "importtime", "-m", "seisbatch", *run, "--ranks", "2"]
    command += [word for key in KEYS for word in ("--set", key)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Records: 160 ok" in done.stdout and "torch" not in done.stderr
    assert drawn == {path: path.stat().st_mtime_ns for path in drawn}
    assert summary(out)["counts"]["units_reused"] == 40 and not summary(out)["stacks_computed"]

    (out / "stacks.csv").unlink()
    call(*run, keys=KEYS)
    assert (out / "stacks.csv").exists() and not summary(out)["stacks_computed"]


def test_a_changed_file_that_a_key_names_is_noticed(simulated, tmp_path):
    groups = tmp_path / "groups.csv"
    groups.write_text("station,group\nS000,a\n")
    run = "run", "pcp", "--archive", simulated("pcp", 4), "--out", tmp_path / "out"
    keys = [f"arrays.table={groups}"]
    call(*run, keys=keys)
    assert "nothing has changed" in call(*run, keys=keys)
    groups.write_text("station,group\nGONE,a\n")
    assert "no record for 1 of its stations" in call(*run, keys=keys)


def test_the_report_begins_with_the_verdict_and_ends_with_what_to_cite(grown, browser_page):
    browser_page.set_viewport_size({"width": 1280, "height": 720})
    browser_page.goto((grown[0][-1] / "report.html").as_uri())
    sections = browser_page.locator("section").all_inner_texts()
    assert sections[0].startswith("Verdict") and "decoys accepted" in sections[0]
    assert "Garcia" in sections[-1] and "networks XX" in sections[-1]
    assert browser_page.evaluate("document.documentElement.scrollWidth") <= 1280
