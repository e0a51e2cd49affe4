"""Numba's options and cache, and the threads of other libraries."""
