"""Geometry on the sphere, travel times, and models of the crust and mantle."""
