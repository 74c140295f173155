"""Weighted designs, their certificate of optimality, and rounding to exact designs."""
