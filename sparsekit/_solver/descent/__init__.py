"""Minimising a quadratic model plus the penalty."""
