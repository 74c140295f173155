"""Results, comparisons, sampling windows, plots and files."""
