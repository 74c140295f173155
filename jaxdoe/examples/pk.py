"""Sampling times for a one-compartment drug model (Overstall and Woods 2017, section 3.2)."""

import math
from typing import Any

import jax.numpy as jnp

import jaxdoe as doe
from jaxdoe import distributions as tfd


def concentration(theta: dict[str, Any], x: dict[str, Any]) -> Any:
    """The concentration at time `t` after a dose of 400, with additive and proportional error."""
    ke, ka, volume, t = theta["ke"], theta["ka"], theta["volume"], x["t"]
    mean = 400 * ka / (volume * (ka - ke)) * (jnp.exp(-ke * t) - jnp.exp(-ka * t))
    return tfd.Normal(mean, jnp.sqrt(0.1 + 0.01 * mean**2))


medians = {"ke": 0.1, "ka": 1.0, "volume": 20.0}
prior = {name: tfd.LogNormal(math.log(median), 0.05**0.5) for name, median in medians.items()}
model = doe.Model(concentration, prior)

utility = doe.InformationGain(model)
space = doe.Space({"t": doe.Continuous(0, 24, min_gap=0.25)})
runs = 15
