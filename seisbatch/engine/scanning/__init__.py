"""The scan: divide an archive into units, prepare their windows, and pick them."""
