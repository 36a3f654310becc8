"""Every choice of method in the path solver: the path loop's in Python, and the compiled loops' in the .pxi files.

A choice changes the speed of a fit, and never what is certified. Costs are in units of *work*, one float64 read from
cache. Each number here was chosen by hand, unless its comment derives it.
"""
