"""The cores of a process whose OpenMP threads are bound, as ``OMP_PROC_BIND=true`` asks.

GNU OpenMP then binds the thread that loads it to one core. That thread's mask no longer says what the process may use,
and every thread or runtime that starts later inherits it. The runtime's list of places still holds the first mask.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from threadpoolctl import ThreadpoolController

_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")
# Values of omp_proc_bind_t under which a team is not spread over the places.
_NOT_BOUND = 0
_ON_PRIMARY_PLACE = 2


def cores_of_places() -> frozenset[int]:
    """Return the cores over which the loaded OpenMP runtimes spread their threads; none if they bind no thread."""
    if not hasattr(os, "sched_setaffinity") or not any(name in os.environ for name in _BINDING_VARIABLES):
        return frozenset()
    runtimes = ThreadpoolController().select(user_api="openmp").lib_controllers
    return frozenset(core for runtime in runtimes for core in _cores_of(runtime.dynlib))


def _cores_of(runtime: ctypes.CDLL) -> list[int]:
    has_places = hasattr(runtime, "omp_get_num_places")  # since OpenMP 4.5
    if not has_places or runtime.omp_get_proc_bind() in (_NOT_BOUND, _ON_PRIMARY_PLACE):
        return []
    cores: list[int] = []
    for place in range(runtime.omp_get_num_places()):
        ids = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
        runtime.omp_get_place_proc_ids(place, ids)
        cores.extend(ids)
    return cores


def run_on(cores: frozenset[int]) -> None:
    """Let the calling thread run on any of these cores, unless the system has since taken them all away."""
    with suppress(OSError):
        os.sched_setaffinity(0, cores)


@contextmanager
def unbound() -> Iterator[None]:
    """Let a library that is loaded in the block see every core, even if another runtime has bound this thread."""
    cores = cores_of_places()
    if not cores:
        yield
        return
    before = frozenset(os.sched_getaffinity(0))
    run_on(cores)
    try:
        yield
    finally:
        run_on(before)
