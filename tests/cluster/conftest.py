"""A real two-node SLURM with its own munge, on loopback. tests/cluster/run.sh isolates it."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

CONFIG = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
CredType=cred/munge
AuthInfo=socket={root}/munge.socket,cred_expire=15
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
MpiDefault=none
MailProg=/bin/true
GresTypes=gpu
StateSaveLocation={root}/state
SlurmctldPidFile={root}/slurmctld.pid
SlurmctldLogFile={root}/slurmctld.log
TmpFS={root}/tmp-%n
SlurmdSpoolDir={root}/spool-%n
SlurmdPidFile={root}/slurmd-%n.pid
SlurmdLogFile={root}/slurmd-%n.log
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17001 CPUs=2 Gres=gpu:2
NodeName=n2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17002 CPUs=2 Gres=gpu:2
PartitionName=all Nodes=n1,n2 Default=YES State=UP
PartitionName=network Nodes=n2 State=UP
"""


class Slurm:
    """Call it with a command to run that, check that it succeeds, and get its output."""

    def __call__(self, *command):
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def wait(self, condition, seconds=400):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, self("squeue", "--long")
            time.sleep(0.3)

    def queued(self, name=""):
        """Return the number of each queued job whose name holds `name`, by its name."""
        rows = (
            line.split() for line in self("squeue", "--noheader", "--format=%j %i").splitlines()
        )
        return {job: number for job, number in rows if name in job}


@pytest.fixture(scope="session")
def image():
    if "SEISBATCH_TEST_IMAGE" not in os.environ:
        pytest.skip("these tests are started by `make test-cluster`")
    return Path(os.environ["SEISBATCH_TEST_IMAGE"])


@pytest.fixture(scope="session")
def slurm(image):
    root = Path(tempfile.mkdtemp(prefix="slurm-"))
    root.chmod(0o755)
    for node in ("n1", "n2"):  # PMIx makes a folder of the same name on each
        (root / f"tmp-{node}").mkdir()
    (root / "munge.key").write_bytes(os.urandom(128))
    (root / "munge.key").chmod(0o600)
    (root / "slurm.conf").write_text(CONFIG.format(root=root))
    # Any character device will do for SLURM to hand out GPUs by number.
    (root / "gres.conf").write_text("Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n")
    os.environ["SLURM_CONF"] = str(root / "slurm.conf")
    files = [f"--{name}-file={root}/munge.{name}" for name in ("key", "pid", "seed", "log")]
    cluster = Slurm()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    daemons = [
        subprocess.Popen(["munged", "-F", "-f", f"--socket={root}/munge.socket", *files], **quiet)
    ]
    try:
        cluster.wait((root / "munge.socket").exists, 30)
        for command in ("slurmctld -D -c", "slurmd -D -N n1", "slurmd -D -N n2"):
            daemons.append(subprocess.Popen(command.split(), **quiet))
        cluster.wait(
            lambda: cluster("sinfo", "--noheader", "--format=%t %D").split() == ["idle", "2"], 60
        )
        yield cluster
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait(60)
        print((root / "slurmctld.log").read_text()[-3000:])
        shutil.rmtree(root)
