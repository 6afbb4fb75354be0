#!/usr/bin/env bash
# `make test-wheel`: install outside the checkout, and run the main job there. First the wheel
# without MPI, then from a git URL with the [mpi] extra.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/..")
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
cd "$place"
unset PYTHONPATH
export OMP_NUM_THREADS=1  # picks are the same file at equal threads per rank
python3 -m venv venv
install() { venv/bin/pip install --quiet --no-compile --constraint "$checkout/constraints.txt" "$@"; }
run() {
    venv/bin/seisbatch run ss --archive archive --out "$@"
    test -s "$1/figures/map-records-10.png"
}

venv/bin/pip wheel --quiet --no-deps --wheel-dir wheels "$checkout"
install wheels/seisbatch-*.whl
venv/bin/seisbatch doctor
venv/bin/seisbatch simulate ss --records 64 --out archive --set 'simulate.snr=[50, 200]'
venv/bin/seisbatch submit ss --archive archive --out queued --dry-run >/dev/null
run alone

venv/bin/pip uninstall --quiet --yes seisbatch
mkdir repository
cp -r "$checkout"/{pyproject.toml,README.md,.gitignore,seisbatch,jobs,slurm} repository
git -C repository init --quiet
git -C repository add .
git -C repository -c user.name=test -c user.email= commit --quiet --message test
install "seisbatch[mpi] @ git+file://localhost$place/repository"
run ranks --ranks 2
cmp alone/picks.csv ranks/picks.csv
