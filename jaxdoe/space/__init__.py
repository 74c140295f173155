"""Factors, constraints and starting designs."""
