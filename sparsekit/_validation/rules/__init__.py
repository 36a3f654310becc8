"""The rules that say how far down a path to walk, one in each module.

Each is a set of pure functions of decreasing lambdas and their losses, with its constants. The rules differ because
their curves do: some are noisy and cheap to extend, and others are smooth and dear. To merge two of them would change
the lambdas that are chosen.
"""
