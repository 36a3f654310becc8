"""What the package shows: progress bars, and the axes of its plots."""
