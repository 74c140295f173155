"""Logistic regression in one factor, under a prior on 25 points (Yu 2010, section 2)."""

from typing import Any

import numpy as np
import pandas as pd

import jaxdoe as doe
from jaxdoe import distributions as tfd


def success(theta: dict[str, Any], x: dict[str, Any]) -> Any:
    """One binary response."""
    return tfd.Bernoulli(logits=theta["intercept"] + theta["slope"] * x["x"])


def candidates(count: int = 30) -> pd.DataFrame:
    """The paper's design spaces, which have 30, 60 or 90 points."""
    return pd.DataFrame({"x": 3 * np.arange(1, count + 1) / count - 1})


prior = {name: doe.Draws([-2, -1, 0, 1, 2]) for name in ("intercept", "slope")}
model = doe.Model(success, prior)

utility = doe.DOptimality(model)
space = doe.Space({"x": doe.Continuous(-1, 2)})
runs = 12
