"""Measure speed, memory and accuracy. Each speed is a ratio to a baseline in the same run.

The measures of accuracy are in `tests.accuracy`. The modules of the same names here print them.
"""
