"""The two promises, against release 0.1.0 itself, which is taken from the repository's history."""

import json
import re
import shutil
import subprocess
import sys
from importlib import import_module

import pandas as pd
import pytest

import seisbatch
from benchmarks import release
from seisbatch.networks.weights import load_model
from tests.helpers import call, spawn, stored, summary, table, write_event

#: Each runs under either release, and so uses the older names.
SURFACE = """
import inspect, json, typer, seisbatch
from seisbatch import config
from seisbatch.cli.main import app
from seisbatch.cluster.profile import Profile
from seisbatch.engine.job import load_settings
found = [f"profile {key}" for key, _ in config.keys(Profile)]
for name, command in typer.main.get_command(app).commands.items():
    for option in command.params:
        found += [f"{name} {own}" for own in option.opts + option.secondary_opts]
for job in config.bundled_names("jobs"):
    found += [f"{job} {key}" for key, _ in config.keys(type(load_settings(job)))]
for name in seisbatch.__all__:
    parameters = inspect.signature(getattr(seisbatch, name)).parameters.values()
    found += [f"{name}({own.name}, {own.kind}, {own.default})" for own in parameters]
print(json.dumps(found))
"""
SAMPLES = """
import hashlib, sys, seisbatch
archive = seisbatch.open_archive(sys.argv[1])
for name in archive.records.index:
    for own in archive.stream(name):
        print(name, own, own.stats.sac, hashlib.md5(own.data).hexdigest())
"""


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    try:
        return release.checkout(tmp_path_factory.mktemp("release"))
    except (subprocess.CalledProcessError, FileNotFoundError):
        pytest.skip(f"this copy has no history back to {release.COMMIT}")


def printed(program, *arguments, cwd=None):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=True).stdout


def test_its_commands_options_keys_and_functions_remain(old):
    theirs, ours = (set(json.loads(printed(SURFACE, cwd=own))) for own in (old, None))
    assert len(theirs) > 400 and theirs < ours, sorted(theirs - ours)


def test_each_of_its_modules_can_be_imported(old):
    for path in (old / "seisbatch").rglob("*.py"):
        name = ".".join(path.relative_to(old).with_suffix("").parts).removesuffix(".__init__")
        if not name.endswith("__main__"):
            import_module(name)
    for documented in ("errors", "methods/protocol", "methods/common", "api"):
        text = (old / "seisbatch" / f"{documented}.py").read_text()
        module = import_module(f"seisbatch.{documented.replace('/', '.')}")
        assert set(re.findall(r"^(?:class|def) ([A-Za-z]\w+)", text, re.M)) <= set(dir(module))


def test_its_ingested_archive_opens_whole(old, tmp_path):
    write_event(tmp_path / "in", 0)
    spawn("ingest", tmp_path / "in", "--out", archive := tmp_path / "archive", cwd=old)
    assert printed(SAMPLES, archive) == printed(SAMPLES, archive, cwd=old)
    assert "4 traces in 1 files: none damaged" in call("verify", archive)
    assert "0 new or changed" in call("ingest", tmp_path / "in", "--out", archive)


def paths(values, prefix=""):
    nested = (paths(v, f"{prefix}{k}.") for k, v in values.items() if isinstance(v, dict))
    return {prefix + key for key in values}.union(*nested)


@pytest.mark.parametrize("job", ["ss", "pcp", "pmp", "surface-qc"])
def test_its_results_open_and_their_columns_remain(old, tmp_path, job):
    archive, out = tmp_path / "archive", tmp_path / "out"
    commands = [["simulate", job, "--records", "12", "--out", archive]]
    commands += [["run", job, "--archive", archive, "--out", out]]
    commands += [["train", job, "--archive", archive, "--out", tmp_path / "model"]] * (job == "pmp")
    keys = ["--set", "simulate.records_per_event=4", "--set", "train.epochs=1"]
    words = json.dumps([[*map(str, own), *keys] for own in commands])
    program = "import json, sys; from seisbatch.cli.main import app\n"
    printed(
        program + "for own in json.loads(sys.argv[1]): app(own, standalone_mode=False)",
        words,
        cwd=old,
    )
    before = shutil.copytree(out, tmp_path / "before")
    assert len(stored(archive)) == len(seisbatch.load_results(out).records) == 12

    call("gather", job, "--out", out)
    same = ["record_id", "phase", "time", "offset_s"]
    pd.testing.assert_frame_equal(*(table(own / "picks.csv")[same] for own in (out, before)))
    model = ("--model", tmp_path / "model") if job == "pmp" else ()
    call("run", job, "--archive", archive, "--out", out, *model)
    for name in ("records.csv", "picks.csv"):
        assert set(table(before / name)) <= set(table(out / name))
    # The keys that are left out are themselves results, such as the years in which there are picks.
    lost = paths(summary(before)) - paths(summary(out))
    assert not [
        key for key in lost if not re.search(r"(accepted|reason|year|grades)\.|planted", key)
    ]
    assert not model or load_model(model[1], "pmp").training["history"]
