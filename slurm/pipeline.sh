#!/bin/bash
# Ingest what is new, scan it, and gather: three jobs, each waiting for the one before.
# Run it on a login node, from the folder above this one, or from a scrontab:
#
#   bash slurm/pipeline.sh ss INCOMING ARCHIVE OUT
#
# Edit the resources below for your site. step.sbatch says how to use an image.
set -euo pipefail
job=$1 incoming=$2 archive=$3 out=$4
step=${SEISBATCH_STEP:-slurm/step.sbatch}

submit() { sbatch --parsable --kill-on-invalid-dep=yes "$@" | cut -d';' -f1; }

ingest=$(submit --ntasks=1 "$step" ingest "$incoming" --out "$archive" --prune)
scan=$(submit --dependency="afterok:$ingest" --ntasks="${SEISBATCH_RANKS:-8}" \
    "$step" scan "$job" --archive "$archive" --out "$out")
gather=$(submit --dependency="afterok:$scan" --ntasks=1 \
    "$step" gather "$job" --archive "$archive" --out "$out")
echo "ingest $ingest, scan $scan, gather $gather"
