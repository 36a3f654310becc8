"""What every package shares: checks, errors, threads, progress, files, buffers and vector kernels."""

from . import threads as threads  # it must load OpenMP before any other compiled module does
