"""Typed tables with named columns: Parquet, Arrow IPC and data frames."""
