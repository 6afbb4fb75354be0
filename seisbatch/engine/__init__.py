"""Ranks and devices, planning, scan, train and gather, for any method."""
