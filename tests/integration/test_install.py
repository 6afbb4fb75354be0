"""install.sh, with a folder of empty wheels in the place of every index."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def install(folder, **variables):
    alone = {"PATH": os.environ["PATH"], "PIP_NO_INDEX": "1", "PIP_CONFIG_FILE": os.devnull}
    options = {"cwd": folder, "env": alone | variables, "capture_output": True, "text": True}
    return subprocess.run([ROOT / "install.sh"], **options)


@pytest.mark.parametrize(
    "platform", ["3.10.4 Linux x86_64", "3.15.0 Linux x86_64", "3.12.1 Darwin x86_64"]
)
def test_an_unsupported_python_is_refused_in_one_line(tmp_path, platform):
    python = tmp_path / "python"
    python.write_text(f"#!/bin/sh\necho {platform}\n")
    python.chmod(0o755)
    done = install(tmp_path, PYTHON=str(python))
    assert done.returncode and len(done.stderr.splitlines()) == 1
    assert not (tmp_path / ".venv").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is one build")
@pytest.mark.parametrize("builds", [["9"], ["9", "9+cpu"]])
def test_the_cpu_build_is_taken_where_it_can_be_had(tmp_path, builds):
    (tmp_path / "constraints.txt").write_text("torch==9\n")
    for build in builds:
        with zipfile.ZipFile(tmp_path / f"torch-{build}-py3-none-any.whl", "w") as wheel:
            about = f"torch-{build}.dist-info"
            wheel.writestr(
                f"{about}/METADATA", f"Metadata-Version: 2.1\nName: torch\nVersion: {build}"
            )
            wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
            wheel.writestr(f"{about}/RECORD", "")
    done = install(tmp_path, PYTHON=sys.executable, TORCH="cpu", PIP_FIND_LINKS=str(tmp_path))
    assert f"Successfully installed torch-{builds[-1]}\n" in done.stdout
    assert ("3 GB to fetch" in done.stdout) == (len(builds) == 1)
    shutil.rmtree(tmp_path / ".venv")
