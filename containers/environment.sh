# The %environment of both images. A value set outside the container wins, except for Python's.
export PATH="/opt/seisbatch/bin:$PATH"

# The user's own Python packages must not shadow the image's.
export PYTHONNOUSERSITE=1
unset PYTHONPATH PYTHONHOME

# Each rank has a user namespace of its own, and so cannot reach into another's memory.
export UCX_POSIX_USE_PROC_LINK="${UCX_POSIX_USE_PROC_LINK:-n}"
export MPIR_CVAR_CH4_CMA_ENABLE="${MPIR_CVAR_CH4_CMA_ENABLE:-0}"
# Messages between ranks are small, so TCP serves as well as any fabric.
export UCX_TLS="${UCX_TLS:-self,posix,tcp}"

# PyTorch would compile a few operators on first use, and the images have no compiler.
export TORCH_DISABLE_NATIVE_JIT="${TORCH_DISABLE_NATIVE_JIT:-1}"
