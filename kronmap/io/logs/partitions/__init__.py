"""Traces that are too long for one memory: Dask frames, and folders of Parquet files."""
