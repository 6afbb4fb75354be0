"""SS and its precursors, after Garcia, Waszek, Tauzin and Schmerr."""
