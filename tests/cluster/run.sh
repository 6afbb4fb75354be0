#!/usr/bin/env bash
# `make test-cluster`: set up, build the CPU image, and run the tests beside this file.
# They run in namespaces of their own, where loopback is the only network and where every process
# ends with the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/../.."
tools=$PWD/build/cluster

tests/cluster/setup.sh "$tools" || { status=$?; exit $((status == 77 ? 0 : status)); }
export PATH=$tools/apptainer/usr/bin:$PWD/.venv/bin:$PATH
export SEISBATCH_TEST_IMAGE=$tools/seisbatch-cpu.sif

BOOTSTRAP=localimage BASE=$tools/base \
    BUILD_PREFIX="unshare --map-root-user --map-auto --mount" \
    BUILD_OPTIONS="--mksquashfs-args '-comp lz4'" \
    containers/build.sh cpu "$SEISBATCH_TEST_IMAGE"

# glibc resolves no name on a host whose only address is 127.0.0.1, so loopback gets a second one.
# UCX wants a default route even between ranks on loopback; this one leads nowhere else.
exec unshare --net --uts --pid --fork --kill-child --mount-proc tini -- bash -c '
    hostname localhost && ip link set lo up && ip address add 127.0.0.2/8 dev lo &&
    ip route add default dev lo &&
    exec pytest tests/cluster "$@"' pytest "$@"
