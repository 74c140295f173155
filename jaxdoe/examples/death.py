"""When to observe a Markovian death process (Price et al. 2018, section 3.1).

`utility` has the exact likelihood, and `simulated_utility` has only a simulator. Both take 1 to 8
observation times, in any order.
"""

from typing import Any

import jax
import jax.numpy as jnp

import jaxdoe as doe
from jaxdoe import distributions as tfd

population = 50


def deaths(theta: dict[str, Any], x: dict[str, Any]) -> Any:
    """How many die before the first observation, between each pair, and after the last."""
    alive = jnp.exp(-theta["rate"] * jnp.sort(x["t"]))
    return tfd.Multinomial(population, probs=-jnp.diff(alive, prepend=1.0, append=0.0))


def survivors(theta: dict[str, Any], x: dict[str, Any], key: Any) -> Any:
    """How many are alive at each observation. Each has one lifetime, whatever the design."""
    luck = jax.random.uniform(key, (population,), jnp.float32)
    return (luck < jnp.exp(-theta["rate"] * x["t"])[:, None]).sum(1)


prior = {"rate": tfd.LogNormal(-0.005, 0.1)}
model = doe.JointModel(deaths, prior)
simulator = doe.Simulator(survivors, prior)

utility = doe.InformationGain(model)
simulated_utility = doe.InformationGain(simulator, estimator=doe.ABC(draws=50_000))
space = doe.Space({"t": doe.Continuous(0, 10)})
runs = 4
