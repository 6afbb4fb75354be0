"""Image the Moho: stack the records of each cell along PmP's moveout, for many trial depths."""
