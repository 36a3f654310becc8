"""Polygenic scores from a cohort's genotypes and its table of phenotypes."""

from .front import polygenic_score
from .result import PolygenicScore, read_polygenic_score

__all__ = ["PolygenicScore", "polygenic_score", "read_polygenic_score"]
