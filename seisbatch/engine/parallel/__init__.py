"""Ranks, devices and signals: how a command runs on many processes."""
