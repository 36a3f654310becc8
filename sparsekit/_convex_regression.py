"""Convex regression."""

from typing import Any, Self

from . import _archive


class ConvexFit:
    @classmethod
    def _from_archive(cls, archive: _archive.Archive) -> Self:
        raise NotImplementedError


def convex_regression(*arguments: Any, **options: Any) -> ConvexFit:
    raise NotImplementedError
