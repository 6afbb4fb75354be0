#!/bin/sh
# `make install`: make .venv in the working folder, with a build of PyTorch that suits the machine.
#   PYTHON   the interpreter to use (python3)
#   TORCH    cpu or cuda (cuda if nvidia-smi lists a GPU)
set -eu
python=${PYTHON:-python3}
refuse() { echo "$*" >&2; exit 1; }

found=$("$python" -c 'import platform as p; print(p.python_version() + " " + p.system() + " " + p.machine())') ||
    refuse "$python does not run. Name a Python from 3.11 to 3.14: make PYTHON=python3.12"
case $found in
    *Darwin\ x86_64) refuse "PyTorch has no build for Intel Macs. Use Linux, or an Apple-silicon Python." ;;
    3.1[1-4].*) ;;
    *) refuse "seisbatch needs Python 3.11 to 3.14, and $python is ${found%% *}. Name another: make PYTHON=python3.12" ;;
esac
case ${TORCH:=$(nvidia-smi -L 2>/dev/null | grep -q GPU && echo cuda || echo cpu)} in
    cpu | cuda) ;;
    *) refuse "TORCH is cpu or cuda, not $TORCH." ;;
esac

"$python" -m venv .venv
pip() { .venv/bin/pip install --constraint constraints.txt "$@"; }
version=$(sed -n 's/^torch==//p' constraints.txt)

# On Linux, PyPI has only the build for CUDA. uv knows where PyTorch keeps the others, and `auto`
# takes the one that suits the driver.
from_pytorch() {
    pip uv && UV_HTTP_TIMEOUT=30 .venv/bin/uv pip install --python .venv/bin/python \
        --constraint constraints.txt --torch-backend "$1" "torch==$version"
}
from_pypi() {
    echo "Taking PyPI's build of PyTorch, which runs on CPUs too: 3 GB to fetch, 5.6 GB installed."
    pip "torch===$version"
}
echo "Installing PyTorch $version ($TORCH)."
case "$found $TORCH" in
    *Linux*cpu) pip "torch==$version+cpu" 2>/dev/null || from_pytorch cpu || from_pypi ;;
    *Linux*cuda)
        .venv/bin/pip list --format=freeze | grep -q '^torch==.*+cpu' && .venv/bin/pip uninstall --yes torch
        from_pytorch auto || from_pypi ;;
esac
echo "Installing seisbatch and its other libraries."
pip --editable '.[mpi,dev]'
