"""Priors: every form that a user may give, behind one interface."""

import abc
import math
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxdoe import distributions as tfd
from jaxdoe.checks import check_weights
from jaxdoe.functions import Parameters, Pure
from jaxdoe.models.densities import elementwise, from_uniform, independent_parts, log_density
from jaxdoe.models.tabulated import look_up, tabulate
from jaxdoe.numerics.precision import call_widest, cast
from jaxdoe.numerics.sobol import normal_quantile, sobol

Weights = Float[Array, " draws"]


class Prior(eqx.Module):
    """A distribution over `theta`. A batch of draws has them on the leading axis of each leaf."""

    @property
    def dimension(self) -> int:
        """How many uniform numbers `place` turns into one draw."""
        return 0

    @property
    def smooth(self) -> bool:
        """Whether `from_normal` is defined: a smooth map from standard normals to the prior."""
        return False

    @property
    def atoms(self) -> int | None:
        """How many values `theta` can take, if that is finite and known."""
        return None

    @abc.abstractmethod
    def place(self, unit: Float[Array, "draws dimension"], key: PRNGKeyArray) -> PyTree:
        """Turn uniform points into draws. `key` serves whatever has no quantile function."""

    def from_normal(self, latent: Float[Array, " dimension"]) -> PyTree:
        """The draw that a standard normal vector stands for."""
        unit = jnp.clip(jax.scipy.special.ndtr(latent), 1e-15, 1 - 1e-15)
        return jax.tree.map(lambda a: a[0], self.place(unit[None], jax.random.key(0)))

    def support(self) -> tuple[PyTree, Weights]:
        """Every value of a finite prior, and its probability."""
        raise TypeError("`prior` is not finite, so its values cannot be listed. Use `Draws`.")

    def log_prob(self, theta: PyTree) -> Float[Array, ""]:
        """The log density of one draw, to which constants add nothing."""
        raise TypeError("`prior` has no density. Give it as TFP distributions.")

    def blocks(self) -> list[int]:
        """The sizes of the independent parts of the flattened `theta`, in order."""
        return [sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.template()))]

    def sample(self, key: PRNGKeyArray, count: int) -> PyTree:
        """Equally weighted draws, quasi-random as far as the prior allows."""
        return self.place(sobol(key, count, self.dimension), jax.random.fold_in(key, 1))

    def fits(self, count: int) -> bool:
        """Whether `count` draws are enough to list the prior exactly."""
        return self.atoms is not None and self.atoms <= count

    def weighted(self, key: PRNGKeyArray, count: int) -> tuple[PyTree, Weights]:
        """At most `count` weighted draws: the whole prior if it fits, and else a sample."""
        if self.fits(count):
            return self.support()
        return self.sample(key, count), jnp.full(count, 1 / count)

    def template(self) -> PyTree:
        """The shapes and types of one draw."""
        batch = jax.eval_shape(
            lambda: self.place(jnp.full((1, self.dimension), 0.5), jax.random.key(0))
        )
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), batch)


class Draws(Prior):
    """A prior given as a list of values: posterior samples, or a finite grid.

    Args:
        values: A dict of arrays, a DataFrame or one array, with a draw in each row.
        weights: The draws' relative probabilities. They are equal if left out.
    """

    values: PyTree
    weights: Weights

    def __init__(self, values: Any, weights: Any = None) -> None:
        if isinstance(values, pd.DataFrame | Mapping):
            values = Parameters((name, _numbers(values[name], "values")) for name in values)
        else:
            values = _numbers(values, "values")
        lengths = {len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(values)}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(
                f"`values` has columns of length {sorted(lengths)}. Each needs one entry per draw."
            )
        weights = check_weights("weights", weights, lengths.pop())
        self.values = jax.tree.map(lambda a: a[weights > 0], values)
        self.weights = weights[weights > 0]

    @property
    def dimension(self) -> int:
        return 1

    @property
    def atoms(self) -> int:
        return len(self.weights)

    def place(self, unit: Float[Array, "draws 1"], key: PRNGKeyArray) -> PyTree:
        return take(self.values, choose(self.weights, unit[:, 0]))

    def support(self) -> tuple[PyTree, Weights]:
        return cast(self.values), cast(self.weights)


class Constant(Prior):
    """A point prior."""

    value: Float[np.ndarray, "*shape"]

    @property
    def smooth(self) -> bool:
        return True

    @property
    def atoms(self) -> int:
        return 1

    def place(self, unit: Float[Array, "draws 0"], key: PRNGKeyArray) -> Array:
        return jnp.broadcast_to(self.value, (len(unit), *self.value.shape))

    def support(self) -> tuple[PyTree, Weights]:
        return cast(self.value)[None], jnp.ones(1)

    def log_prob(self, theta: PyTree) -> Float[Array, ""]:
        return jnp.zeros(())

    def blocks(self) -> list[int]:
        return [1] * self.value.size


class Sampled(Prior):
    """A TFP distribution that can only be sampled."""

    # Flattened once, because TFP takes a long time over it and `jit` would ask on every call.
    leaves: tuple[Array, ...]
    structure: Any = eqx.field(static=True)

    def __init__(self, distribution: Any) -> None:
        leaves, self.structure = jax.tree.flatten(distribution)
        self.leaves = tuple(leaves)

    @property
    def distribution(self) -> Any:
        """The distribution, in the widest float in force."""
        return jax.tree.unflatten(self.structure, cast(self.leaves))

    def place(self, unit: Float[Array, "draws 0"], key: PRNGKeyArray) -> PyTree:
        return _named(call_widest(lambda d: d.sample(len(unit), seed=key), self.distribution))

    def log_prob(self, theta: PyTree) -> Float[Array, ""]:
        return call_widest(log_density, self.distribution, theta)


class Transformed(Sampled):
    """A TFP distribution that is a smooth function of independent uniform numbers."""

    shape: tuple[int, ...] = eqx.field(static=True)
    table: Float[np.ndarray, "scores dimension"] | None

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution)
        self.shape = (*distribution.batch_shape, *distribution.event_shape)
        self.table = tabulate(elementwise(distribution))

    @property
    def dimension(self) -> int:
        return math.prod(self.shape)

    @property
    def smooth(self) -> bool:
        return True

    def place(self, unit: Float[Array, "draws dimension"], key: PRNGKeyArray) -> Array:
        if self.table is not None:
            return look_up(self.table, normal_quantile(unit)).reshape(len(unit), *self.shape)
        unit = unit.reshape(len(unit), *self.shape)
        distribution = elementwise(self.distribution)
        if _is_gaussian(distribution):
            return _colour(distribution, normal_quantile(unit))
        return call_widest(from_uniform, distribution, unit)

    def from_normal(self, latent: Float[Array, " dimension"]) -> PyTree:
        if self.table is not None:
            return look_up(self.table, latent).reshape(self.shape)
        distribution = elementwise(self.distribution)
        if _is_gaussian(distribution):
            return _colour(distribution, latent.reshape(self.shape))
        return super().from_normal(latent)

    def blocks(self) -> list[int]:
        joint = elementwise(self.distribution).event_shape.rank
        diagonal = isinstance(self.distribution, tfd.MultivariateNormalDiag)
        return [self.dimension] if joint and not diagonal else [1] * self.dimension


class Simulated(Prior):
    """A function from a key to one draw, with its log density if that is known."""

    function: Pure
    density: Pure | None = None

    def place(self, unit: Float[Array, "draws 0"], key: PRNGKeyArray) -> PyTree:
        keys = jax.random.split(key, len(unit))
        return _named(jax.vmap(lambda key: call_widest(self.function, key))(keys))

    def log_prob(self, theta: PyTree) -> Float[Array, ""]:
        if self.density is None:
            return super().log_prob(theta)
        return call_widest(self.density, dict(theta) if isinstance(theta, Mapping) else theta)


class Product(Prior):
    """Independent priors, by name."""

    parts: Parameters

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in self.parts.values())

    @property
    def smooth(self) -> bool:
        return all(part.smooth for part in self.parts.values())

    @property
    def atoms(self) -> int | None:
        return math.prod(part.atoms or 0 for part in self.parts.values()) or None

    def place(self, unit: Float[Array, "draws dimension"], key: PRNGKeyArray) -> PyTree:
        return Parameters(
            (name, part.place(unit[:, span], jax.random.fold_in(key, i)))
            for i, (name, part, span) in enumerate(self._spans())
        )

    def from_normal(self, latent: Float[Array, " dimension"]) -> PyTree:
        return Parameters((name, p.from_normal(latent[span])) for name, p, span in self._spans())

    def support(self) -> tuple[PyTree, Weights]:
        supports = [part.support() for part in self.parts.values()]
        grid = np.indices([len(weights) for _, weights in supports]).reshape(len(supports), -1)
        chosen = [take(support, index) for support, index in zip(supports, grid, strict=True)]
        values, weights = zip(*chosen, strict=True)
        return Parameters(zip(self.parts, values, strict=True)), jnp.prod(jnp.stack(weights), 0)

    def log_prob(self, theta: PyTree) -> Float[Array, ""]:
        return jnp.stack([part.log_prob(theta[name]) for name, part in self.parts.items()]).sum()

    def blocks(self) -> list[int]:
        return [size for part in self.parts.values() for size in part.blocks()]

    def _spans(self) -> list[tuple[str, Prior, slice]]:
        ends = np.cumsum([part.dimension for part in self.parts.values()]).tolist()
        pairs = zip(self.parts.items(), ends, strict=True)
        return [(name, part, slice(end - part.dimension, end)) for (name, part), end in pairs]


def as_prior(prior: Any, argument: str = "prior") -> Prior:
    """Take any of the documented forms of a prior."""
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, Mapping) and prior:
        parts = ((name, as_prior(part, f"{argument}[{name!r}]")) for name, part in prior.items())
        return Product(Parameters(parts))
    if isinstance(prior, tfd.JointDistribution):
        if isinstance(prior.model, Mapping) and independent_parts(prior):
            return as_prior(dict(prior.model), argument)
        return Simulated(
            Pure(lambda key: prior.sample(seed=key)), Pure(lambda t: log_density(prior, t))
        )
    if isinstance(prior, tfd.Distribution):
        return Transformed(prior) if _has_quantile(prior) else Sampled(prior)
    if isinstance(prior, numbers.Real | list | tuple | np.ndarray | jax.Array):
        return Constant(_numbers(prior, argument))
    if callable(prior) and not isinstance(prior, type):
        return Simulated(Pure(prior))
    raise TypeError(
        f"`{argument}` is {prior!r}. Give a TFP distribution, a number, a dict of those, a "
        "function from a key to a draw, or `Draws(values)`."
    )


def take(batch: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda a: jnp.asarray(a)[index], batch)


def choose(weights: Weights, unit: Float[Array, " count"]) -> Array:
    """The index that each uniform number picks."""
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), unit), len(weights) - 1)


def _is_gaussian(distribution: Any) -> bool:
    vector = isinstance(distribution, tfd.MultivariateNormalLinearOperator)
    return vector or type(distribution) in (tfd.Normal, tfd.LogNormal)


def _colour(distribution: Any, latent: Array) -> Array:
    if isinstance(distribution, tfd.MultivariateNormalLinearOperator):
        return distribution.mean() + (distribution.scale.to_dense() * latent[..., None, :]).sum(-1)
    value = distribution.loc + distribution.scale * latent
    return jnp.exp(value) if isinstance(distribution, tfd.LogNormal) else value


def _has_quantile(distribution: Any) -> bool:
    inner = elementwise(distribution)
    if _is_gaussian(inner):
        return True
    if inner.event_shape.rank:
        return False
    try:
        jax.eval_shape(lambda: from_uniform(inner, jnp.asarray(0.5, inner.dtype)))
    except NotImplementedError:
        return False
    return inner.reparameterization_type == tfd.FULLY_REPARAMETERIZED


def _named(theta: PyTree) -> PyTree:
    return Parameters(theta) if isinstance(theta, Mapping) else theta


def _numbers(values: Any, argument: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"`{argument}` must hold only numbers, in a regular array.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"`{argument}` holds a NaN or an infinite value. Remove or replace it.")
    return array
