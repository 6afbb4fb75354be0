"""Simulated and planted records, and the truth in them."""
