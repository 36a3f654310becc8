"""Convex regression: one problem, one scan of the pairs, one certificate, and several methods.

A call passes through `front`, `specification` (the checks), `reduction` (standard units) and `driver`, which runs the
`methods` that `choice` picks. Start with `problem`, which states what they all solve and defines the words.
"""
