"""Plain matrices: in memory, on Dask, and in .npy, .npz, HDF5 and fvecs files."""
