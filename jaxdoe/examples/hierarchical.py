"""Logistic regression with random effects for each group (Overstall and Woods 2017, 3.3.2)."""

from typing import Any

import jaxdoe as doe
from jaxdoe import distributions as tfd

factors = ("x1", "x2", "x3", "x4")
group_size = 6


def success(theta: dict[str, Any], effects: Any, x: dict[str, Any]) -> Any:
    """One binary response, in a group whose coefficients are shifted by its effects."""
    beta = theta["beta"] + effects
    return tfd.Bernoulli(
        logits=beta[0] + sum(beta[i] * x[name] for i, name in enumerate(factors, 1))
    )


def effects(hyper: dict[str, Any]) -> Any:
    """One group's effects, given the limits that all the groups share."""
    return tfd.Uniform(-hyper["limit"], hyper["limit"])


def space(runs: int) -> doe.Space:
    """The four factors, with the runs in groups of six."""
    if runs < group_size or runs % group_size:
        raise ValueError(
            f"`runs` is {runs}, which does not fill groups of {group_size}. Use a multiple of that."
        )
    ranges = {name: doe.Continuous(-1, 1) for name in factors}
    return doe.Space(ranges, blocks=[group_size] * (runs // group_size))


prior = {"beta": tfd.Uniform([-3.0, 4.0, 5.0, -6.0, -2.5], [3.0, 10.0, 11.0, 0.0, 3.5])}
hyperprior = {"limit": tfd.Triangular(low=0.0, high=[3.0, 3.0, 3.0, 1.0, 1.0], peak=0.0)}
model = doe.GroupedModel(success, prior, effects, hyperprior=hyperprior)

utility = doe.InformationGain(model)
runs = 12
