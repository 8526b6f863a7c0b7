"""Parquet files on a Dask cluster."""
