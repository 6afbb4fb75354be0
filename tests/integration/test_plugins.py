"""Methods that other packages add: the one in the manual, faulty ones, and `check_method`."""

import importlib
import logging
import shutil
import sys
from pathlib import Path

import obspy
import pytest

import seisbatch
from seisbatch.errors import SeisbatchError
from seisbatch.testing import check_method
from tests.helpers import (
    call,
    install_plugin,
    onset_samples,
    summary,
    table,
    write_event,
    write_sac,
)

EXAMPLE = (Path(__file__).parents[2] / "docs" / "examples" / "loudest.py").read_text()
ONSET_SUBCLASS = """
from dataclasses import replace
import numpy as np
from seisbatch.methods.onset.method import Onset
from seisbatch.methods.onset.settings import JobSettings
class Custom(Onset):
{}
def build(settings):
    return Custom(settings)
"""
STALTA = ["picker=stalta"]
AS_CUSTOM = [*STALTA, "method=custom"]


def example_with(members, base="BaseMethod"):
    """Return the source of the manual's method, with further members."""
    source = EXAMPLE.replace("    version = 1\n", f"    version = 1\n{members}\n")
    if base != "BaseMethod":
        plain = (
            "class Loudest:\n    def __init__(self, settings):\n        self.settings = settings"
        )
        source = source.replace("class Loudest(BaseMethod):", plain)
    return source


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugins")
    write_event(folder / "in", 0)
    write_sac(folder / "in" / "z-noise", onset_samples(onset_s=99), kstnm="Z")
    call("ingest", folder / "in", "--out", folder / "archive")
    return folder / "archive"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Yield a function that installs a plugin, or installs it anew, and returns its job file."""
    (tmp_path / "site").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def install(source, name="custom"):
        sys.modules.pop(name, None)
        job = install_plugin(tmp_path / "site", name, source)
        importlib.invalidate_caches()
        return job

    yield install
    sys.modules.pop("custom", None)


@pytest.fixture
def run(archive, tmp_path):
    def run(job, **options):
        return call("run", job, "--archive", archive, "--out", tmp_path / "o", **options)

    return run


@pytest.fixture(scope="module")
def stalta_out(archive):
    out = archive.with_name("stalta")
    call("run", "onset", "--archive", archive, "--out", out, keys=STALTA)
    return out


def test_the_smallest_method_runs(install, run, archive, tmp_path):
    job = install(EXAMPLE)
    run(job)
    picks = seisbatch.load_results(tmp_path / "o").picks
    assert picks["accepted"].tolist() == [True] * 4 + [False]
    assert picks["offset_s"][:4].tolist() == pytest.approx([2.2] * 4, abs=0.8)
    assert "cannot simulate" in call("simulate", job, "--out", tmp_path / "simulated", status=1)
    assert check_method(job, archive).picks.equals(picks)
    assert len(EXAMPLE.splitlines()) <= 100


@pytest.mark.parametrize(
    "member",
    [
        "    def prepare(self, record):\n        return late(super().prepare(record))",
        "    prepare = wraps(Onset.prepare)(lambda self, r: late(Onset.prepare(self, r)))",
        # This is how a plugin for release 0.2.0 does it.
        "    def preparing(self, record):\n"
        "        return late((yield from super().preparing(record)))",
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_subclass_that_prepares_otherwise_is_obeyed(install, run, stalta_out, tmp_path, member):
    shutil.copytree(stalta_out, tmp_path / "o")  # none of these results may be reused
    before = seisbatch.load_results(tmp_path / "o").picks["time"]
    late = "from functools import wraps\n"
    late += "late = lambda window: replace(window, reference_ns=window.reference_ns + 5 * 10**9)\n"
    install(late + ONSET_SUBCLASS.format(member))
    run("onset", keys=AS_CUSTOM)
    after = seisbatch.load_results(tmp_path / "o").picks["time"]
    assert (after - before).dt.total_seconds().tolist() == pytest.approx([5] * 5, abs=0.01)


def test_a_new_version_of_a_plugin_with_bundled_settings_is_run_anew(install, run, tmp_path):
    install(ONSET_SUBCLASS.format("    version = 7"))
    run("onset", keys=AS_CUSTOM)
    assert "nothing has changed" in run("onset", keys=AS_CUSTOM)
    install(ONSET_SUBCLASS.format("    version = 8"))
    run("onset", keys=AS_CUSTOM)
    assert summary(tmp_path / "o")["counts"]["units_computed"] == 1


@pytest.mark.parametrize("base", ["BaseMethod", "object"])
def test_pick_columns_need_no_record_columns(install, run, tmp_path, base):
    run(install(example_with('    pick_columns = ("time_s",)', base)))
    assert table(tmp_path / "o" / "picks.csv")["time_s"].notna().all()


@pytest.mark.parametrize("base", ["BaseMethod", "object"])
def test_a_half_defined_method_is_refused(install, run, base):
    job = install(example_with("    def decoys(self, record, window): return [window]", base))
    assert "half defined: it defines decoys, but not screen" in run(job, status=1)
    job = install(example_with("", base).replace("def judge", "def accept"))
    assert "half defined: it lacks judge" in run(job, status=1)


@pytest.mark.parametrize(
    ("members", "fault"),
    [
        ('pick_columns = ("time_s")', "not a tuple of names"),
        ('record_columns = ("status",)', "which the engine fills"),
        (
            "def summarise(self, r): return Summary(tables={'picks': r.picks})",
            "overwrite picks.csv",
        ),
        ("def combine(self, r, context): context.compute('parts', [], list)", "which is in use"),
        ("def judge(self, records, picks): return records[:1], picks", "adds or loses records"),
    ],
)
def test_a_method_that_would_lose_results_is_refused(install, run, members, fault):
    subclass = (
        f"from seisbatch.methods.protocol import Summary\nclass Loudest(Loudest):\n {members}"
    )
    assert fault in run(install(EXAMPLE + subclass), status=1)


@pytest.mark.parametrize("group", ["prepare", "gather"])
def test_a_changed_file_that_a_plugins_key_names_is_noticed(install, run, tmp_path, group):
    job = install(EXAMPLE.replace("(keys.KeyGroup):\n", "(keys.KeyGroup):\n    table: str = ''\n"))
    for content in ("first", "second"):
        (tmp_path / "table.h5").write_text(content)
        said = run(job, keys=[f"{group}.table={tmp_path / 'table.h5'}"])
    assert "nothing has changed" not in said
    assert summary(tmp_path / "o")["counts"]["units_computed"] == (group == "prepare")


def test_a_misspelt_member_is_named(install, run):
    output = run(install(example_with("    def summarize(self, results): pass")))
    assert "warning: " in output and "summarize, which is never called; summarise may be" in output


@pytest.mark.parametrize("source", ["import no_such_module", "raise RuntimeError", "def ("])
def test_a_broken_plugin_stops_only_its_own_jobs(install, run, tmp_path, source, caplog):
    job = install(EXAMPLE)
    run(job)
    install(source)
    assert len(seisbatch.load_results(tmp_path / "o").picks) == 5
    assert "cannot be loaded" in caplog.text and "cannot be loaded" in run(job, status=1)
    caplog.clear()
    run("onset", keys=STALTA)
    assert len(seisbatch.load_results(tmp_path / "o").picks) == 5 and not caplog.text


def test_groups_need_not_be_beams(install, archive):
    members = """
    group_key = "all"
    def groups(self, records): return {"all": range(len(records))}
    def measure_group(self, name, records, detect):
        return {"sizes": {"n": np.array([len(records)])}}
    def judge_groups(self, measured): return dict(measured)
"""
    stream = obspy.read(archive.with_name("in") / "*")
    results = seisbatch.pick(stream, install(example_with(members)))
    assert results.tables["sizes"]["n"].tolist() == [5]


@pytest.mark.parametrize(
    ("right", "wrong", "fault"),
    [
        ("motion.scaled()", "motion.scaled()[len(record.traces[0].station) :]", "differ in shape"),
        ("motion.scaled()", "np.random.rand(1001)", "when it is called again"),
        ('"row": rows', '"rows": rows', "picks lack row"),
        ('"time_s": peaks', '"time_s": peaks.min() + 0 * peaks', "depends on the other windows"),
        ('"row": rows', '"row": 0 * rows', "row of the detector's picks depends"),
        ('"time_s": peaks', '"time_s": np.nan * peaks', "have no time"),
        ("self.settings.gather.min_snr", 'picks["quality"].median()', "what judge accepts depends"),
        ("accepted=accepted", "accepted=accepted * 1", "accepted is not true or false"),
        ("return records, from", "return records[:1], from", "adds or loses records"),
        ("version = 1", "version = 1; pick_column = ()", "pick_columns may be meant"),
        ('marker: str = "t0"', 'marker: str = "t1"', "rejects all 5 records"),
    ],
)
def test_check_method_names_each_fault(install, archive, right, wrong, fault):
    install(EXAMPLE.replace(right, wrong))
    plugin = importlib.import_module("custom")
    with pytest.raises(SeisbatchError, match=fault):
        check_method(plugin.build(plugin.JobSettings(method="not installed")), archive)


@pytest.mark.parametrize("job", ["ss", "pcp", "pmp", "surface-qc"])
def test_the_bundled_methods_pass_their_check(job):
    assert len(check_method(job).picks)


def test_progress_goes_through_logging(archive, tmp_path, caplog, capsys):
    from seisbatch.engine.job import Job, load_settings
    from seisbatch.engine.parallel.ranks import World
    from seisbatch.engine.scanning.scan import scan

    job = Job(name="onset", settings=load_settings("onset", STALTA), out=tmp_path, archive=archive)
    scan(job, World())
    assert not caplog.text and capsys.readouterr() == ("", "")
    with caplog.at_level(logging.INFO, "seisbatch"):
        scan(job, World())
    assert caplog.messages == ["scan: 0 units to compute, 1 reused; ranks: 1 (cpu)"]
