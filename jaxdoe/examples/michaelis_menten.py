"""A Michaelis-Menten curve with a baseline (Yu 2010, section 3)."""

from typing import Any

import numpy as np
import pandas as pd

import jaxdoe as doe
from jaxdoe import distributions as tfd


def response(theta: dict[str, Any], x: dict[str, Any]) -> Any:
    """One measurement, with unit variance."""
    return tfd.Normal(theta["baseline"] + theta["effect"] * x["x"] / (theta["half"] + x["x"]), 1.0)


def candidates(count: int = 30) -> pd.DataFrame:
    """The paper's design spaces, which have 30, 60 or 90 points."""
    return pd.DataFrame({"x": 3 * np.arange(1, count + 1) / count})


# The mean is linear in the first and last parameters, so their values do not affect the design.
prior = {"baseline": 0.0, "half": doe.Draws(np.arange(1, 11) / 5), "effect": 1.0}
model = doe.Model(response, prior)

utility = doe.DOptimality(model)
space = doe.Space({"x": doe.Continuous(0, 3)})
runs = 12
