"""Read outside formats into the archive: one reader per format."""
