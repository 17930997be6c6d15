"""What every kernel is built with, and how its machine code arrives.

Only `compiler` and `lowering` import numba, and they are imported on demand.
"""
