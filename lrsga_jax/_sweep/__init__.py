"""Many runs at once.

A sweep goes from a `request` to a traced `job`, whose runs the `engine` feeds to the compiled `kernel`. `dataset` turns
their ends into variables. Three files keep those on disk: `store` is the format, `identity` decides whether a store
holds runs of a job, and `resume` completes one. Only these three import Zarr and xarray, so they are imported on first
use.
"""
