"""The two promises, against each earlier release itself, which is taken from the repository's history."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest

import seisbatch
from seisbatch import moved_names
from seisbatch.networks.weights import load_model
from tests import releases
from tests.helpers import call, install_plugin, spawn, stored, summary, table, write_event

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


#: It prints each public name of the release that it runs under, with its members and arguments.
NAMES = """
import importlib, inspect, json, pkgutil, seisbatch
def arguments(function):
    return [name for name in inspect.signature(function).parameters if name[0] != "_"]
found = {}
for info in pkgutil.walk_packages(seisbatch.__path__, "seisbatch."):
    if not info.name.endswith("__main__"):
        found[info.name] = names = {}
        for name, value in vars(importlib.import_module(info.name)).items():
            if name[0] != "_" and len(name) > 1 and getattr(value, "__module__", "") == info.name:
                names[name] = arguments(value) if inspect.isfunction(value) else []
                if inspect.isclass(value) and not getattr(value, "_is_protocol", False):
                    for member, own in vars(value).items():
                        if member[0] != "_" or (member == "__init__" and inspect.isfunction(own)):
                            plain = inspect.isfunction(own)
                            names[f"{name}.{member}"] = arguments(own)[1:] if plain else []
print(json.dumps(found))
"""
PLUGINS = Path(__file__).parents[1] / "fixtures" / "plugins"


@pytest.fixture(scope="module", params=releases.COMMITS)
def version(request):
    return request.param


@pytest.fixture(scope="module")
def old(tmp_path_factory, version):
    try:
        return releases.checkout(tmp_path_factory.mktemp("release"), version)
    except (subprocess.CalledProcessError, FileNotFoundError):
        pytest.skip(f"this copy has no history back to release {version}")


def printed(program, *arguments, cwd=None):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=True).stdout


def test_its_commands_options_keys_and_functions_remain(old):
    theirs, ours = (set(json.loads(printed(SURFACE, cwd=own))) for own in (old, None))
    assert len(theirs) > 400 and theirs < ours, sorted(theirs - ours)


def takes(function, argument):
    renamed = moved_names.ARGUMENTS.get(
        f"{function.__module__.removeprefix('seisbatch.')}:{function.__qualname__}", {}
    )
    return renamed.get(argument, argument) in inspect.signature(function).parameters


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_its_modules_names_and_arguments_remain(old, version):
    lost = []
    for module_name, names in json.loads(printed(NAMES, cwd=old)).items():
        module = import_module(module_name)
        # Release 0.2.0 kept all modules of 0.1.0, but only the names in the documented ones.
        if version == "0.1.0" and not module_name.endswith(("errors", "protocol", "common", "api")):
            continue
        for name, arguments in names.items():
            try:
                value = attrgetter(name)(module)
            except AttributeError:
                lost.append(f"{module_name}.{name}")
                continue
            if arguments and not value.__module__.endswith(("old_protocols", "old_calls")):
                lost += [f"{module_name}.{name}({a})" for a in arguments if not takes(value, a)]
    assert not lost


def test_an_old_name_warns_where_it_is_used():
    with pytest.warns(DeprecationWarning) as warned:
        from seisbatch.methods.protocol import Results

        assert Results(records=None, picks=None, team="given").team == "given"
    assert len(warned) >= 3 and {warning.filename for warning in warned} == {__file__}


def test_methods_that_were_written_for_it_give_what_they_gave(old, version, tmp_path):
    write_event(tmp_path / "in", 0)
    spawn("ingest", tmp_path / "in", "--out", archive := tmp_path / "archive", cwd=old)
    with_plugins = {"env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    for name in ["late_onset", "whole_0_1_0"] if version == "0.1.0" else ["whole_0_2_0"]:
        job = install_plugin(tmp_path / "site", name, PLUGINS / name)
        if version == "0.1.0":  # it had no entry points
            shutil.copytree(PLUGINS / name, old / "seisbatch" / "methods" / name)
        keys = [f"method={name}"]
        if name == "late_onset":
            job, keys = "onset", [*keys, "picker=stalta"]
        command = "run", job, "--archive", archive, "--out"
        spawn(*command, before := tmp_path / f"{name}-before", keys=keys, cwd=old, **with_plugins)
        ranks = ["--ranks", 2] if version == "0.2.0" else []
        spawn(*command, after := tmp_path / f"{name}-after", *ranks, keys=keys, **with_plugins)
        for file, same in (
            ("records", ["record_id", "reason"]),
            ("picks", ["record_id", "accepted"]),
        ):
            assert table(after / f"{file}.csv")[same].equals(table(before / f"{file}.csv")[same])
        times = [seisbatch.load_results(out).picks["time"] for out in (before, after)]
        assert len(times[0]) >= 3 and (times[0] - times[1]).abs().max() < pd.Timedelta(seconds=0.2)
        assert summary(after).get("own") == summary(before).get("own")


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
