#!/bin/bash
# Run one seisbatch command over the job's tasks, and requeue it at the time limit.
#
#   sbatch --ntasks=64 slurm/step.sbatch scan ss --archive ARCHIVE --out OUT
#   SEISBATCH_IMAGE=seisbatch-cuda.sif sbatch --nodes=2 --ntasks-per-node=4 --gpus-per-node=4 \
#       slurm/step.sbatch train ss --archive ARCHIVE --out MODEL
#
# Apptainer shows the image your home and working folders; name others in APPTAINER_BIND.
#SBATCH --job-name=seisbatch
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR2@300
#SBATCH --requeue
#SBATCH --open-mode=append

mpi=${SEISBATCH_MPI:-pmi2}
max_requeues=${SEISBATCH_MAX_REQUEUES:-10}
grace_s=${SEISBATCH_GRACE_S:-150}
name=$1
history=/dev/null
command=(seisbatch "$@")
if [[ -n ${SEISBATCH_IMAGE:-} ]]; then
    command=(apptainer exec ${SLURM_JOB_GPUS:+--nv} "$SEISBATCH_IMAGE" "${command[@]}")
fi

# Start the ranks. Some releases of SLURM do not hand --cpus-per-task on to srun.
# They are asked to stop by SIGWINCH: SIGUSR2 would also kill the helper that mounts an image.
export SEISBATCH_STOP_ON_WINCH=1
note() { printf '%(%s)T %s\n' -1 "$name $*" >>"$history"; }
note began "$SLURM_JOB_ID"
trap 'note ended "$?"' EXIT
trap 'exit 143' TERM
warned=""
trap 'warned=$SECONDS; scancel --signal="$(kill -l WINCH)" "$SLURM_JOB_ID"' USR2
# A step inherits the job's --export=NONE, which would strip the ranks of their modules.
srun --export=ALL --mpi="$mpi" --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "${command[@]}" &
step=$!

# SLURM warns this shell of the time limit. The ranks then have grace_s to store what is in hand.
while kill -0 "$step" 2>/dev/null && [[ -z $warned || $((SECONDS - warned)) -lt $grace_s ]]; do
    sleep 0.5
done
status=75
kill -0 "$step" 2>/dev/null || { wait "$step"; status=$?; }

# --requeue does not cover the time limit, and the image has no scontrol, so it is done here.
if [[ -n $warned && $status -ne 0 ]]; then
    if ((${SLURM_RESTART_COUNT:-0} < max_requeues)); then
        echo "The time limit is near: requeueing job $SLURM_JOB_ID." >&2
        trap 'exit 75' TERM
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Unfinished after $max_requeues requeues. Submit it again to go on from here." >&2
    fi
fi
exit "$status"
