"""Regularisation paths: the front ends, the result, its file and its plots."""
