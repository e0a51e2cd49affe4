"""Geometry, distributions, parameters, statistics and the M-step."""
