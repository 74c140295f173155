"""Plots in matplotlib. Each draws on the axes `ax`, or on new ones, and returns them."""

from jaxdoe.report.plots.quality import comparison, sensitivity
from jaxdoe.report.plots.runs import design
from jaxdoe.report.plots.searches import population, profile, trace

__all__ = ["comparison", "design", "population", "profile", "sensitivity", "trace"]
