"""Jobs on real SLURM, with ranks in the real image on both nodes."""

import json
import os
import platform
import pty
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests import fdsn
from tests.helpers import call, summary, table, write_event

STEP = Path(__file__).parents[2] / "slurm" / "step.sbatch"


BOTH_MPIS = pytest.mark.parametrize("profile", ["MPICH", "Open MPI"], indirect=True)
OPEN_MPI = {
    "MPI4PY_LIBMPI": f"/usr/lib/{platform.machine()}-linux-gnu/libmpi.so.40",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "PMIX_MCA_gds": "hash",
}


@pytest.fixture
def profile(request, image, tmp_path, monkeypatch):
    """Write a site profile, and return the options that name it.

    The site exports nothing, and the user's default partition does not exist.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SBATCH_EXPORT", "NONE")
    monkeypatch.setenv("SBATCH_PARTITION", "elsewhere")
    open_mpi = getattr(request, "param", "") == "Open MPI"
    environment = {"UCX_NET_DEVICES": "lo", "GLOO_SOCKET_IFNAME": "lo", "no_proxy": "*"}
    environment |= {name: os.environ[name] for name in ("PATH", "SLURM_CONF")}
    both_nodes = {"nodes": 2, "tasks_per_node": 1}
    values = {
        "image": str(image),
        "apptainer_options": ["--userns"],
        "partition": "all",
        "mpi": "pmix" if open_mpi else "pmi2",
        "environment": environment | (OPEN_MPI if open_mpi else {}),
        "train": both_nodes,
        "scan": both_nodes,
    }
    (tmp_path / "site.yaml").write_text(json.dumps(values))
    return ("--profile", tmp_path / "site.yaml")


def logs(out):
    return "\n".join(path.read_text() for path in sorted((out / "slurm").glob("*.log")))


def drain(slurm, out):
    slurm.wait(lambda: all(name.endswith(("-cron", "-tick")) for name in slurm.queued()))
    assert (out / "summary.json").exists(), logs(out)


def same_picks(out, other_out):
    pd.testing.assert_frame_equal(
        table(out / "picks.csv"), table(other_out / "picks.csv"), atol=2e-3
    )


@BOTH_MPIS
def test_train_scan_and_gather_give_the_picks_of_a_local_run(slurm, profile, simulated, tmp_path):
    common = ("ss", "--archive", simulated("ss", 48, "simulate.records_per_event=8"))
    out = tmp_path / 'it\'s a "$HOME", 100%'
    keys = ["train.epochs=2", "train.seeds=1", "train.batch_size=8"]
    call("submit", *common, "--out", out, "--train", "--model", "shipped", *profile, keys=keys)
    drain(slurm, out)
    scan = summary(out)["provenance"]["scan"]
    assert scan["nodes"] == ["n1", "n2"] and min(scan["units_by_rank"]) > 0
    call("run", *common, "--out", tmp_path / "local", "--model", out / "model")
    same_picks(out, tmp_path / "local")


@BOTH_MPIS
def test_a_scan_is_requeued_at_the_time_limit(slurm, profile, simulated, tmp_path):
    archive = simulated("ss", 96, "simulate.records_per_event=2")
    out = tmp_path / "out"
    call("submit", "ss", "--archive", archive, "--out", out, *profile, keys=["picker=rossnet"])
    (number,) = slurm.queued("-scan").values()
    slurm.wait(lambda: list(out.glob("work/parts/*.h5")) or not slurm.queued("-scan"))
    slurm("scancel", "--batch", "--signal=USR2", number)  # what --signal=B:USR2 sends
    drain(slurm, out)
    assert "Stopped on request" in logs(out) and "requeueing" in logs(out), logs(out)
    counts = summary(out)["counts"]
    assert counts["records"] == 96, logs(out)
    assert counts["units_reused"] and counts["units_computed"], logs(out)


def run_as_scrontab_would(slurm, printed, out):
    """Debian 12 has no scrontab, so the entry is submitted with its options and no environment."""
    _, *parts = re.split(r"^# ======== (\w+) ========\n", printed, flags=re.M)
    scripts = dict(zip(parts[::2], parts[1::2], strict=True))
    lines = scripts.pop("scrontab").strip().splitlines()[1:-1]
    (out / "slurm").mkdir()
    for name, script in scripts.items():
        (out / "slurm" / f"scheduled-{name}.sbatch").write_text(script)
    options = [line.removeprefix("#SCRON ") for line in lines[:-1]]
    slurm("sbatch", "--export=NIL", *options, "--wrap", lines[-1].split(maxsplit=5)[5])


@pytest.mark.parametrize("scrontab", ["true", "false"])
def test_a_scheduled_run_does_only_what_is_new(slurm, profile, tmp_path, scrontab):
    out = tmp_path / "out"
    paths = "--archive", tmp_path / "archive", "--out", out
    write_event(tmp_path / "in", 0)
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    call("scan", "onset", *paths)
    write_event(tmp_path / "in", 1)
    schedule = ("schedule", "onset", *paths, "--ingest", tmp_path / "in", *profile)
    schedule += ("--site", f"scrontab={scrontab}")
    if scrontab == "true":
        run_as_scrontab_would(slurm, call(*schedule, "--dry-run"), out)
    else:
        call(*schedule)
    slurm.wait(lambda: slurm.queued("-gather"), 60)
    if scrontab == "false":
        assert re.search(r"Next run \(every day at 02:00\): \S+T02:00", call("status", out))
    call("schedule", "onset", *paths, "--remove")
    drain(slurm, out)
    counts = summary(out)["counts"]
    assert (counts["records"], counts["units_computed"], counts["units_reused"]) == (8, 1, 1)
    slurm.wait(lambda: not slurm.queued(), 30)
    assert "Last run: gather finished" in call("status", out)


def test_a_schedule_outlives_a_refused_sbatch(slurm, profile, tmp_path, monkeypatch):
    monkeypatch.setenv("SEISBATCH_SBATCH_PAUSES", "1 1")
    write_event(tmp_path / "in", 0)
    out = tmp_path / "out"
    paths = "--archive", tmp_path / "archive", "--out", out
    site = "--site", "scrontab=false", "--site", "ingest.partition=gone"
    call("schedule", "onset", *paths, "--ingest", tmp_path / "in", *profile, *site)
    slurm.wait(lambda: "refused" in logs(out), 120)
    output = call("status", out)
    assert "ingest was refused by sbatch" in output and "T02:00" in output
    call("schedule", "onset", *paths, "--remove")


def test_gpus_that_cannot_be_used_fail_the_step_at_once(slurm, profile, simulated, tmp_path):
    paths = "--archive", simulated("onset", 8), "--out", tmp_path / "out", "--steps", "scan"
    call("submit", "onset", *paths, *profile, "--site", 'scan.options=["--gres=gpu:1"]')
    slurm.wait(lambda: not slurm.queued("-scan"))
    assert "SLURM gave this job GPUs" in logs(tmp_path / "out")


def test_the_full_doctor_under_open_mpi(slurm, image, tmp_path):
    variables = [f"{name}={value}" for name, value in OPEN_MPI.items()]
    srun = "srun", "--mpi=pmix", "--nodes=2", "--ntasks=2", "apptainer", "exec", "--userns", image
    output = slurm("env", *variables, *srun, "seisbatch", "doctor", "--full", "--out", tmp_path)
    assert "Open MPI 4" in output and "gloo summed 2 of 2 ranks" in output
    assert output.count("examples a second") == 6 and "scan pcp" in output


def test_a_command_typed_into_an_interactive_step(slurm, tmp_path):
    write_event(tmp_path / "in", 0)
    keyboard, terminal = pty.openpty()
    shell = subprocess.Popen(
        ["srun", "--ntasks=2", "--pty", "bash", "--norc"],
        cwd=tmp_path,
        stdin=terminal,
        stdout=terminal,
        stderr=terminal,
    )
    os.write(keyboard, b"seisbatch ingest in --out archive >log 2>&1; exit\n")
    assert shell.wait(120) == 0, (tmp_path / "log").read_text()
    assert "4 new or changed" in (tmp_path / "log").read_text()


@pytest.mark.parametrize("option", ["--gpus-per-node=2", "--gpus-per-task=1"])
def test_each_rank_of_a_node_gets_its_own_gpu(slurm, option, monkeypatch):
    monkeypatch.setenv("MPIR_CVAR_NOLOCAL", "1")  # the two nodes would clash in one /dev/shm
    program = (
        "from seisbatch.engine.parallel import devices, ranks; import os; world = ranks.join(); "
        "node = os.environ['SLURMD_NODENAME']; "
        "os.write(1, f'{node}:{devices.assigned_gpu(world)} '.encode())"
    )
    output = slurm(
        "srun", "--mpi=pmi2", "--nodes=2", "--ntasks=4", option, sys.executable, "-c", program
    )
    assert sorted(output.split()) == ["n1:0", "n1:1", "n2:0", "n2:1"]


def test_the_wrong_mpi_plugin_is_refused(slurm, tmp_path):
    srun = "srun", "--mpi=none", "--ntasks=2"
    command = [*srun, "seisbatch", "ingest", tmp_path, "--out", tmp_path / "a"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode and "started 2 tasks, but MPI sees 1" in done.stderr


def test_the_batch_script_works_by_hand(slurm, tmp_path):
    write_event(tmp_path / "in", 0)
    options = ("--wait", "--ntasks=2", f"--output={tmp_path}/log")
    slurm("sbatch", *options, STEP, "ingest", tmp_path / "in", "--out", tmp_path / "archive")
    assert "4 new or changed" in (tmp_path / "log").read_text()


def test_a_scheduled_run_fetches_a_new_event_and_maps_it(
    slurm, profile, data, tmp_path, monkeypatch
):
    monkeypatch.setenv("no_proxy", "*")
    out = tmp_path / "out"
    paths = "--archive", tmp_path / "archive", "--out", out
    with fdsn.loyalty(data, tmp_path) as new_centre, new_centre() as centre:
        fetch = "--provider", centre.address, "--start", "2017-11-19", "--ingest", tmp_path / "in"
        site = "--site", "scrontab=false", "--site", "fetch.partition=network"
        call("schedule", "ss", *paths, *fetch, *profile, *site, keys=["stacks.radii_deg=[90]"])
        slurm.wait(lambda: slurm.queued("-gather"), 60)
        call("schedule", "ss", *paths, "--remove")
        drain(slurm, out)
    depth_km = table(out / "stacks.csv")["depth_410_km"].median()
    assert depth_km == pytest.approx(410, abs=10), logs(out)
    assert (out / "figures" / "map-stacks-90.png").exists()
