"""Sums and maps over blocks of records, on this machine's threads or on a Dask cluster."""
