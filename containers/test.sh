#!/bin/sh
# The %test of both images. It needs no GPU, so that the CUDA image builds on any machine.
set -eu
. /opt/seisbatch/environment.sh
python -c 'import sys, torch; assert bool(torch.version.cuda) == (sys.argv[1] == "cuda")' "$1"
python -c 'from seisbatch.engine.ranks import load_mpi; load_mpi()'
seisbatch doctor --out /dev/shm
