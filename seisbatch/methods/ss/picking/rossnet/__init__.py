"""The paper's picker: a network that times the pulse in a 40 s window, slid along the record."""
