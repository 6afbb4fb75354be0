#!/usr/bin/env bash
# Build an image from wheels fetched outside it, at the versions in constraints.txt.
# Usage: build.sh cpu|cuda IMAGE.sif
#   CUDA              for the cuda flavour: 13.0 (on PyPI), or another that PyTorch is built for
#   BOOTSTRAP, BASE   another base with Python 3.11, such as localimage and a folder
#   BUILD_PREFIX      a command to run `apptainer build` under
#   BUILD_OPTIONS     more options for it, such as --fakeroot, quoted as for the shell
set -euo pipefail
flavour=$1 cuda=${CUDA:-13.0} image=$(realpath -m "$2")
cd "$(dirname "$0")/.."
command -v apptainer >/dev/null || { echo "apptainer is not on the PATH; load or install it." >&2; exit 1; }
pip=("${PYTHON:-.venv/bin/python}" -m pip --quiet)

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
chmod 755 "$stage"
cp containers/{install,environment,test}.sh containers/fake_cuda.py "$stage"

# PyPI's build of PyTorch is for CUDA 13.0; === keeps pip from taking another in its place.
torch=$(sed -n 's/^torch==//p' constraints.txt)
case $flavour in
    cpu) torch="torch==$torch+cpu" ;;
    cuda) [[ $cuda == 13.0 ]] && torch="torch===$torch" || torch="torch==$torch+cu${cuda/./}" ;;
    *) echo "The flavour is cpu or cuda, not $flavour." >&2; exit 1 ;;
esac
"${pip[@]}" wheel --no-deps --wheel-dir "$stage/wheels" .
wheel=$(echo "$stage"/wheels/seisbatch-*.whl)
"${pip[@]}" download --dest "$stage/wheels" --python-version 3.11 --only-binary :all: \
    --constraint constraints.txt "$wheel[mpi,seisbench]" "$torch" || {
    echo "The wheels could not be fetched. If pip finds no $torch, add PyTorch's own index" \
        "for that build with PIP_EXTRA_INDEX_URL." >&2
    exit 1
}

mkdir -p "$(dirname "$image")"
read -ra prefix <<<"${BUILD_PREFIX:-}"
eval "options=(${BUILD_OPTIONS:-})"
"${prefix[@]}" apptainer build --force "${options[@]}" \
    ${BOOTSTRAP:+--build-arg "BOOTSTRAP=$BOOTSTRAP"} ${BASE:+--build-arg "BASE=$BASE"} \
    --build-arg "STAGE=$stage" --build-arg "CUDA=$cuda" --warn-unused-build-args \
    --build-arg "VERSION=$(basename "$wheel" | cut -d- -f2)" \
    --build-arg "REVISION=$(git describe --always --dirty 2>/dev/null || echo unknown)" \
    "$image" "containers/$flavour.def"
