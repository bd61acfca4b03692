"""Sweeps: every combination of a study, run on Dask and stored so that a sweep can resume."""
