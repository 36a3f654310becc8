"""Polygenic scores from a cohort's genotypes and its table of phenotypes."""
