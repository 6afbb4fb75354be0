"""The archive: a folder of self-contained HDF5 files, about one per event."""
