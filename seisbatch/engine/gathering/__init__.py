"""Gather: from the units' results to tables, figures and the report."""
