"""The routes to a bounded least-squares solution. choose.py says which are tried, and in what order."""
