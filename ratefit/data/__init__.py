"""From cells to checked records, in partitions on threads or on Dask. Nothing here knows a term or a family."""
