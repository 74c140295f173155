"""Poisson and binomial quantiles, which turn common uniform numbers into common counts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxdoe.numerics.sobol import normal_quantile

# Above this variance the skew-corrected normal quantile is right to about 1e-4 in probability.
_LARGE_VARIANCE = 400.0


def poisson_quantile(unit: Float[Array, "*shape"], rate: Float[Array, "*shape"]) -> Array:
    """The smallest count whose distribution function reaches `unit`."""
    return _quantile(
        unit,
        mean=rate,
        variance=rate,
        skew=1.0,
        log_mass=lambda k: k * jnp.log(rate) - rate - gammaln(k + 1),
        ratio=lambda k: rate / (k + 1),
    )


def binomial_quantile(
    unit: Float[Array, "*shape"], trials: Float[Array, "*shape"], logit: Float[Array, "*shape"]
) -> Array:
    """The smallest number of successes whose distribution function reaches `unit`."""
    logit = jnp.clip(logit, -40, 40)
    chance, odds = jax.nn.sigmoid(logit), jnp.exp(logit)
    count = _quantile(
        unit,
        mean=trials * chance,
        variance=trials * chance * (1 - chance),
        skew=1 - 2 * chance,
        log_mass=lambda k: log_choose(trials, k) + k * logit - trials * jax.nn.softplus(logit),
        ratio=lambda k: odds * (trials - k) / (k + 1),
    )
    return jnp.minimum(count, trials)


def log_choose(trials: Array, count: Array) -> Array:
    """The log of the binomial coefficient."""
    return gammaln(trials + 1) - gammaln(count + 1) - gammaln(trials - count + 1)


def _quantile(
    unit: Array,
    mean: Array,
    variance: Array,
    skew: Array | float,
    log_mass: Callable[[Array], Array],
    ratio: Callable[[Array], Array],
) -> Array:
    """Add up masses from far below the mean, or use Cornish and Fisher's expansion."""
    spread = jnp.sqrt(variance)
    small = variance < _LARGE_VARIANCE
    first = jnp.maximum(jnp.floor(mean - 7 * spread - 5), 0)
    last = mean + 7 * spread + 12

    def short(count: Array, total: Array) -> Array:
        return small & (total < unit) & (count < last)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, total = state
        going = short(count, total)
        mass = jnp.where(going, mass * ratio(count), 0)
        return count + going, mass, total + mass

    mass = jnp.exp(log_mass(first))
    count, _, _ = jax.lax.while_loop(lambda s: short(s[0], s[2]).any(), add, (first, mass, mass))
    z = normal_quantile(unit)
    return jnp.where(small, count, jnp.round(mean + spread * z + skew * (z**2 - 1) / 6))
