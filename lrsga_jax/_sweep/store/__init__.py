"""A sweep's results on disk.

`store.py` is the format, and `writers.py` says who may write. `identity.py` decides whether a store holds runs of a
given sweep, with the help of `replay.py`. `resume.py` puts these together to complete a store. Only `layout.py`, which
results in memory share, can be imported without Zarr and xarray.
"""
