"""The search on threads and on Dask."""
