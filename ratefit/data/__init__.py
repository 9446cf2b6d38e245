"""This package turns cells into checked records, held in partitions on threads or on Dask.

Nothing here depends on a kind of term or on a family.
"""
