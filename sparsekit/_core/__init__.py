"""What every package shares: checks, errors, threads, progress, files, buffers and vector kernels."""
