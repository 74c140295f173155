"""Quantiles of the Beta distribution. TensorFlow Probability 0.25's can miss their root."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_GRID = np.linspace(-8, 8, 4096)


def beta_quantile(unit: Float[Any, "*shape"], a: Any, b: Any) -> Float[Array, "*shape"]:
    """Right to about 1e-6 in probability, from a table of the distribution of the logit."""
    a, b = jnp.asarray(a, float)[..., None], jnp.asarray(b, float)[..., None]
    centre, scale = jnp.log(a / b), jnp.sqrt(1 / a + 1 / b)
    middles = (_GRID[1:] + _GRID[:-1]) / 2
    logit = centre + scale * np.sinh(middles)
    log_mass = a * logit - (a + b) * jax.nn.softplus(logit) + np.log(np.cosh(middles))
    totals = jnp.cumulative_sum(jax.nn.softmax(log_mass), axis=-1, include_initial=True)
    look_up = jnp.vectorize(lambda u, totals: jnp.interp(u, totals, _GRID), signature="(),(n)->()")
    return jax.nn.sigmoid(centre[..., 0] + scale[..., 0] * jnp.sinh(look_up(unit, totals)))
