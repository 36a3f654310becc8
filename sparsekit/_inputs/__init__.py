"""The arguments of a path, checked once and kept in frozen records."""
