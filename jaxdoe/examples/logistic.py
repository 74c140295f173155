"""Logistic regression in four factors (Overstall and Woods 2017, section 3.3.1)."""

from typing import Any

import jaxdoe as doe
from jaxdoe import distributions as tfd

factors = ("x1", "x2", "x3", "x4")


def success(theta: dict[str, Any], x: dict[str, Any]) -> Any:
    """One binary response."""
    beta = theta["beta"]
    return tfd.Bernoulli(
        logits=beta[0] + sum(beta[i] * x[name] for i, name in enumerate(factors, 1))
    )


prior = {"beta": tfd.Uniform([-3.0, 4.0, 5.0, -6.0, -2.5], [3.0, 10.0, 11.0, 0.0, 3.5])}
model = doe.Model(success, prior)

utility = doe.InformationGain(model)
space = doe.Space({name: doe.Continuous(-1, 1) for name in factors})
runs = 16
