"""This package runs maps and sums over blocks of records, on this machine's threads or on a Dask cluster."""
