"""Arrays in memory or mapped from disk."""
