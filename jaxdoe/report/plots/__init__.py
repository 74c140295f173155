"""Plots in matplotlib. Each draws on the axes `ax`, or on new ones, and returns them."""

from jaxdoe.report.plots.runs import design

__all__ = ["design"]
