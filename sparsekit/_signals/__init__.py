"""Spike deconvolution."""
