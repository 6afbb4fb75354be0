"""Treat stations that are close together as an array: align them on one phase, and beam them."""
