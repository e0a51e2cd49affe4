"""Zarr arrays and groups. Zarr itself is imported only once a store is opened."""
