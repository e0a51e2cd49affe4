"""Dask arrays and frames, whose blocks come to the tasks that read them."""
