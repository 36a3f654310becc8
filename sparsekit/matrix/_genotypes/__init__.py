"""Genotypes in two bits for each call, and their files."""
