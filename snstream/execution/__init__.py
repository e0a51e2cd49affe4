"""One pass over a source, on local threads or on Dask."""
