"""Priors, model kinds and Fisher information."""
