"""Kernels that are no sweep, built from the same steps."""
