"""Matrices: in memory, on Dask, alone in a file, or among the arrays of an archive."""
