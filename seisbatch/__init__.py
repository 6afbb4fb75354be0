"""Pick weak seismic phases in station-event archives, over MPI ranks and GPUs."""

__version__ = "0.1.0"
