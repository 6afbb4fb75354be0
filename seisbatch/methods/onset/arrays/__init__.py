"""Stations close together as an array: aligned on a reference phase, and beamed."""
