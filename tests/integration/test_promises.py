"""The two promises, against each earlier release, which is taken from the repository's history.

A new process is slow to start, so each release does all its work in two of them.
"""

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

#: These functions run under every release, and so use the oldest names.
PROBES = '''
import hashlib, importlib, inspect, pkgutil
import seisbatch, typer
from seisbatch.cli.main import app

def command(*words):
    app(list(words), standalone_mode=False)

def interface():
    """List all commands' options, all keys, and the arguments of the Python API."""
    from seisbatch import config
    from seisbatch.cluster.profile import Profile
    from seisbatch.engine.job import load_settings

    items = [f"profile {key}" for key, _ in config.keys(Profile)]
    for name, subcommand in typer.main.get_command(app).commands.items():
        for option in subcommand.params:
            items += [f"{name} {flag}" for flag in option.opts + option.secondary_opts]
    for job in config.bundled_names("jobs"):
        items += [f"{job} {key}" for key, _ in config.keys(type(load_settings(job)))]
    for name in seisbatch.__all__:
        for argument in inspect.signature(getattr(seisbatch, name)).parameters.values():
            items.append(f"{name}({argument.name}, {argument.kind}, {argument.default})")
    return items

def traces(folder):
    """Describe each trace of an archive, with its headers and a digest of its samples."""
    archive = seisbatch.open_archive(folder)
    return [
        f"{name} {trace} {trace.stats.sac} {hashlib.md5(trace.data).hexdigest()}"
        for name in archive.records.index
        for trace in archive.stream(name)
    ]

def arguments_of(value):
    if not inspect.isfunction(value):
        return []
    return [name for name in inspect.signature(value).parameters if name[0] != "_"]

def names_in(module):
    names = {}
    for name, value in vars(module).items():
        if name[0] == "_" or len(name) == 1 or getattr(value, "__module__", "") != module.__name__:
            continue
        names[name] = arguments_of(value)
        if inspect.isclass(value) and not getattr(value, "_is_protocol", False):
            for member, attribute in vars(value).items():
                if member[0] != "_" or (member == "__init__" and inspect.isfunction(attribute)):
                    names[f"{name}.{member}"] = arguments_of(attribute)[1:]
    return names

def public_names():
    """Return, by module, the arguments of each public function, class and member."""
    return {
        module.name: names_in(importlib.import_module(module.name))
        for module in pkgutil.walk_packages(seisbatch.__path__, "seisbatch.")
        if not module.name.endswith("__main__")
    }
'''
#: This calls the probes that its argument lists, and prints their results as its last line.
DRIVER = """
import json, sys
results = [globals()[name](*arguments) for name, *arguments in json.loads(sys.argv[1])]
print("\\n" + json.dumps(results))
"""
PLUGIN_FOLDER = Path(__file__).parents[1] / "fixtures" / "plugins"
PLUGINS = {"0.1.0": ["late_onset", "whole_0_1_0"], "0.2.0": ["whole_0_2_0"]}
JOBS = ["ss", "pcp", "pmp", "surface-qc"]


def probe_release(checkout, calls, **options):
    """Return the results of these calls, each a probe's name and arguments, under a release."""
    as_text = json.dumps([list(map(str, words)) for words in calls])
    command = [sys.executable, "-c", PROBES + DRIVER, as_text]
    done = subprocess.run(command, cwd=checkout, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def probe_here(name, *arguments):
    """Return the result of a probe under the present code."""
    probes = {}
    exec(PROBES, probes)
    return probes[name](*map(str, arguments))


def plugin_run(name, folder, out):
    """Return the command that runs a plugin on the archive in `folder`."""
    options = ["--archive", folder / "archive", "--out", out, "--set", f"method={name}"]
    if name == "late_onset":
        return ["run", "onset", *options, "--set", "picker=stalta"]
    return ["run", folder / "site" / f"{name}.yaml", *options]


def plugin_environment(folder):
    return os.environ | {"PYTHONPATH": str(folder / "site")}


@pytest.fixture(scope="module", params=releases.COMMITS)
def version(request):
    return request.param


@pytest.fixture(scope="module")
def checkout(tmp_path_factory, version):
    try:
        return releases.checkout(tmp_path_factory.mktemp("release"), version)
    except (subprocess.CalledProcessError, FileNotFoundError):
        pytest.skip(f"this copy has no history back to release {version}")


@pytest.fixture(scope="module")
def old(checkout, tmp_path_factory):
    """Return what the release says of itself, and of an archive that it ingests into `folder`."""
    folder = tmp_path_factory.mktemp("ingested")
    write_event(folder / "in", 0)
    calls = [
        ["command", "ingest", folder / "in", "--out", folder / "archive"],
        ["traces", folder / "archive"],
        ["interface"],
        ["public_names"],
    ]
    _, traces, interface, names = probe_release(checkout, calls)
    return {"folder": folder, "traces": traces, "interface": interface, "names": names}


@pytest.fixture(scope="module")
def old_runs(checkout, version, tmp_path_factory):
    """Return a folder in which the release has run each of its plugins, and each of the `JOBS`."""
    folder = tmp_path_factory.mktemp("runs")
    package = shutil.copytree(checkout, folder / "release")  # it may gain plugins
    write_event(folder / "in", 0)
    commands = [["ingest", folder / "in", "--out", folder / "archive"]]
    for name in PLUGINS[version]:
        install_plugin(folder / "site", name, PLUGIN_FOLDER / name)
        if version == "0.1.0":  # it had no entry points
            shutil.copytree(PLUGIN_FOLDER / name, package / "seisbatch" / "methods" / name)
        commands.append(plugin_run(name, folder, folder / name))
    keys = ["--set", "simulate.records_per_event=4", "--set", "train.epochs=1"]
    for job in JOBS:
        archive, out, model = (folder / job / name for name in ("archive", "out", "model"))
        commands.append(["simulate", job, "--records", 12, "--out", archive, *keys])
        commands.append(["run", job, "--archive", archive, "--out", out, *keys])
        if job == "pmp":
            commands.append(["train", job, "--archive", archive, "--out", model, *keys])
    calls = [["command", *words] for words in commands]
    probe_release(package, calls, env=plugin_environment(folder))
    return folder


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_its_commands_options_keys_and_functions_remain(old):
    before, now = set(old["interface"]), set(probe_here("interface"))
    assert len(before) > 400 and before < now, sorted(before - now)


def takes(function, argument):
    renamed = moved_names.ARGUMENTS.get(
        f"{function.__module__.removeprefix('seisbatch.')}:{function.__qualname__}", {}
    )
    return renamed.get(argument, argument) in inspect.signature(function).parameters


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_its_modules_names_and_arguments_remain(old, version):
    lost = []
    for module_name, names in old["names"].items():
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
                lost += [
                    f"{module_name}.{name}({argument})"
                    for argument in arguments
                    if not takes(value, argument)
                ]
    assert not lost


def test_an_old_name_warns_where_it_is_used():
    with pytest.warns(DeprecationWarning) as warned:
        from seisbatch.methods.protocol import Results

        assert Results(records=None, picks=None, team="given").team == "given"
    assert len(warned) >= 3 and {warning.filename for warning in warned} == {__file__}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_methods_that_were_written_for_it_give_what_they_gave(
    old_runs, version, tmp_path, monkeypatch
):
    for name in PLUGINS[version]:
        before, after = old_runs / name, tmp_path / name
        command = plugin_run(name, old_runs, after)
        if version == "0.2.0":
            spawn(*command, "--ranks", 2, env=plugin_environment(old_runs))
        else:
            monkeypatch.syspath_prepend(old_runs / "site")
            call(*command)
        for file, same in (
            ("records", ["record_id", "reason"]),
            ("picks", ["record_id", "accepted"]),
        ):
            assert table(after / f"{file}.csv")[same].equals(table(before / f"{file}.csv")[same])
        times = [seisbatch.load_results(out).picks["time"] for out in (before, after)]
        assert len(times[0]) >= 3 and (times[0] - times[1]).abs().max() < pd.Timedelta(seconds=0.2)
        assert summary(after).get("own") == summary(before).get("own")


def test_its_ingested_archive_opens_whole(old):
    archive = old["folder"] / "archive"
    assert probe_here("traces", archive) == old["traces"]
    assert "4 traces in 1 files: none damaged" in call("verify", archive)
    assert "0 new or changed" in call("ingest", old["folder"] / "in", "--out", archive)


def key_paths(values, prefix=""):
    """Return the dotted name of each key of a nested dictionary."""
    paths = {prefix + key for key in values}
    for key, value in values.items():
        if isinstance(value, dict):
            paths |= key_paths(value, f"{prefix}{key}.")
    return paths


@pytest.mark.parametrize("job", JOBS)
def test_its_results_open_and_their_columns_remain(old_runs, tmp_path, job):
    archive, out = old_runs / job / "archive", old_runs / job / "out"
    before = shutil.copytree(out, tmp_path / "before")
    assert len(stored(archive)) == len(seisbatch.load_results(out).records) == 12

    call("gather", job, "--out", out)
    same = ["record_id", "phase", "time", "offset_s"]
    pd.testing.assert_frame_equal(*(table(folder / "picks.csv")[same] for folder in (out, before)))
    model = ("--model", old_runs / job / "model") if job == "pmp" else ()
    call("run", job, "--archive", archive, "--out", out, *model)
    for name in ("records.csv", "picks.csv"):
        assert set(table(before / name)) <= set(table(out / name))
    # The keys that are left out are themselves results, such as the years in which there are picks.
    lost = key_paths(summary(before)) - key_paths(summary(out))
    assert not [
        key for key in lost if not re.search(r"(accepted|reason|year|grades)\.|planted", key)
    ]
    assert not model or load_model(model[1], "pmp").training["history"]
