"""The design criteria and their estimators."""

# Importing these registers each kind of model's own objectives with `estimators`.
from jaxdoe.utilities import averaged, conjugate, grouped, likelihood_free, linear  # noqa: F401
