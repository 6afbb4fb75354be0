"""Simulate labelled records, train a model on them, and evaluate it."""
