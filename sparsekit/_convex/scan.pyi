from .._core.types import Floats, Indices

def top(
    queries: Floats,
    floors: Floats,
    items: Floats,
    offsets: Floats,
    keep: int,
    threads: int,
    skip: tuple[Indices, Indices, Indices] | None = None,
    window: int | None = None,
) -> Indices: ...
def cover(points: Floats, values: Floats, slopes: Floats, slack: float, threads: int) -> tuple[Floats, Indices]: ...
