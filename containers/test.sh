#!/bin/sh
# The %test of both images: test.sh [CUDA_VERSION]. It needs no GPU, so it passes on any machine.
set -eu
. /opt/seisbatch/environment.sh
python -c 'import sys, torch; assert (torch.version.cuda or "") == sys.argv[1]' "${1:-}"
[ -z "${1:-}" ] || python /opt/seisbatch/fake_cuda.py
python -c 'from seisbatch.engine.parallel.ranks import load_mpi; load_mpi()'
python -c 'from seisbatch.methods.onset.seisbench_picker import models; models.seisbench_models()'
seisbatch doctor --out /dev/shm
