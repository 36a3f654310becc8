"""Proximal Newton on a working set, for a run of lambdas."""
