"""A criterion on fixed draws of the prior, and what any point contributes to it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxdoe.models.fisher import Fisher, fisher
from jaxdoe.models.linear import Regression
from jaxdoe.models.model import Likelihood
from jaxdoe.numerics.linalg import MOST_UNROLLED
from jaxdoe.numerics.modules import replace
from jaxdoe.numerics.tracing import compiled
from jaxdoe.space.layout import Columns
from jaxdoe.utilities.estimate import NOT_A_NUMBER
from jaxdoe.utilities.information import Information, LogDeterminant, PriorPoints
from jaxdoe.weights.expansion import Expansion, Roots, Triangles, expand, triangulate

Points = Float[np.ndarray, "points factors"]
Weights = Float[np.ndarray, " points"]

# A scaled singular value of the roots below this is lost when they are squared.
SINGULAR = 3e-8
_BLOCKS = 16


class Weighted(NamedTuple):
    """A weighted design."""

    points: Points
    weights: Weights

    def distinct(self) -> "Weighted":
        """The same design in sorted order, with each point once and weights that total 1."""
        used = self.weights > 0
        points, index = np.unique(self.points[used] + 0.0, axis=0, return_inverse=True)
        return Weighted(points, np.bincount(index.ravel(), self.weights[used]) / self.weights.sum())

    def plus(self, points: Points, weight: float = 0.0) -> "Weighted":
        """The design with more points, which share `weight` equally."""
        added = np.full(len(points), weight / max(len(points), 1))
        return Weighted(np.vstack([self.points, points]), np.r_[self.weights, added])

    @classmethod
    def equal(cls, points: Points) -> "Weighted":
        """Equal weights on some points."""
        return cls(points, np.full(len(points), 1 / len(points)))


class WeightProblem(eqx.Module):
    """phi(w) of Yu (2010), with the integral over the prior replaced by weighted draws.

    Points go to the model in blocks of one shape, so that memory is bounded and any number of
    them shares two compiled programs.
    """

    model: Likelihood
    thetas: PyTree
    probabilities: Float[Any, " draws"]
    slopes: Float[Any, "draws targets parameters"] | None
    # Information added to that of every design, which keeps a singular optimum invertible.
    base: Triangles
    columns: Columns = eqx.field(static=True)
    logarithmic: bool = eqx.field(static=True)

    @classmethod
    def draw(cls, objective: Information, key: PRNGKeyArray) -> "WeightProblem":
        """Fix the draws of an objective."""
        draws = _draw(objective, key)
        probabilities, order = np.asarray(draws.weights), len(objective.model.labels())
        if (probabilities < 0).any():
            raise ValueError(
                "`estimator` gives some draws a negative weight, so the equivalence theorem does "
                "not apply. Leave it out, or use NestedMC(outer=...)."
            )
        logarithmic = isinstance(objective.criterion, LogDeterminant)
        shape = len(probabilities), order, order
        slopes = None if draws.slopes is None else np.asarray(draws.slopes)
        if slopes is not None:
            slopes = np.broadcast_to(_checked(slopes, logarithmic), (shape[0], *slopes.shape[1:]))
            if slopes.shape[1] > order:  # a trace depends on K only through K'K
                slopes = np.linalg.qr(slopes).R
        elif not logarithmic:
            slopes = np.broadcast_to(np.eye(order), shape)
        parts = draws.thetas, probabilities, slopes, np.zeros(shape)
        return cls(objective.model, *parts, objective.columns, logarithmic)

    @property
    def order(self) -> int:
        """The number of parameters, m."""
        return self.base.shape[1]

    @property
    def targets(self) -> int:
        """The number of quantities that the criterion concerns."""
        return self.order if self.slopes is None else self.slopes.shape[1]

    @property
    def cost(self) -> int:
        """Roughly how many numbers describe one point."""
        return len(self.probabilities) * self.order

    @property
    def partial(self) -> bool:
        """Whether the targets can be estimated from a singular design."""
        if self.slopes is None:
            return False
        return self.slopes.shape[1] < self.order or not spectrum(self.slopes).min() > 1e-6

    def resting_on(self, points: Points, weight: float) -> "WeightProblem":
        """The problem in which `points` share a further `weight`, whatever the design."""
        bare = replace(self, base=np.zeros_like(self.base))
        return replace(self, base=weight**0.5 * bare.triangles(Weighted.equal(points)))

    def expand(self, triangles: Triangles) -> Expansion:
        """The criterion near some information."""
        return expand(triangles, self.slopes, self.probabilities, self.logarithmic)

    def at(self, design: Weighted) -> Expansion | None:
        """The criterion near a design, or `None` if it is singular at any draw."""
        triangles = self.triangles(design)
        return self.expand(triangles) if spectrum(triangles).min() > SINGULAR else None

    def triangles(self, design: Weighted) -> Triangles:
        """A design's information."""
        result, step = self.base, max(64, 2**21 // self.cost)
        for start in range(0, len(design.points), step):
            points, weights = (a[start : start + step] for a in design)
            result = triangulate(self.roots(points), weights, result)
        return result

    def roots(self, points: Points) -> Roots:
        """The information of a few points."""
        size = int(np.clip(2**17 // self.cost, 8, 256))
        parts = [
            _roots(self.model, self.columns, self.thetas, _padded(points[i : i + size], size))
            for i in range(0, len(points), size)
        ]
        roots = np.concatenate(parts, 1)[:, : len(points)]
        for point in points[~np.isfinite(roots.sum(0)).all((1, 2))][:1]:
            raise ValueError(self.undefined(point))
        return roots

    def traced_roots(self, points: Float[Array, "points factors"]) -> Roots:
        """`roots`, inside a compiled program."""
        return _roots(self.model, self.columns, self.thetas, points)

    def scan(self, lens: Float[np.ndarray, "draws parameters targets"], points: Points) -> Weights:
        """The sensitivity at any number of points. It is not finite where the model is not."""
        size = int(np.clip(2**17 // self.cost, 16, 2048))
        lens, parts = jax.device_put(lens), []
        for start in range(0, len(points), size * _BLOCKS):
            some = points[start : start + size * _BLOCKS]
            blocks = _padded(some, size * _BLOCKS).reshape(_BLOCKS, size, -1)
            used = np.array(-(-len(some) // size))
            parts.append(_scan(self.model, self.columns, self.thetas, lens, blocks, used))
        return np.concatenate(parts, None)[: len(points)]

    def sensitivities(self, near: Expansion, points: Points) -> Weights:
        """d_i(w) at any number of points."""
        values = self.scan(near.lens, points)
        if not np.isfinite(values).all():
            raise ValueError(self.undefined(points[np.isfinite(values).argmin()]))
        return values

    def undefined(self, point: Float[np.ndarray, " factors"]) -> str:
        """The message for a point whose information is not finite."""
        shown = dict(zip(self.columns.names, point.tolist(), strict=True))
        return NOT_A_NUMBER.format(where=f"or infinite information at {shown}")


def scaled(matrices: Float[np.ndarray, "draws rows columns"]) -> tuple[np.ndarray, np.ndarray]:
    """Matrices with columns of unit length, so that units do not matter, and those lengths."""
    lengths = np.linalg.norm(matrices, axis=1, keepdims=True)
    lengths[lengths < 1e-140] = 1
    return matrices / lengths, lengths


def spectrum(matrices: Float[np.ndarray, "draws rows columns"]) -> Float[np.ndarray, "draws n"]:
    """The singular values of the `scaled` matrices."""
    return np.linalg.svd(scaled(matrices)[0], compute_uv=False)


def _checked(slopes: np.ndarray, logarithmic: bool) -> np.ndarray:
    if not np.isfinite(slopes).all():
        raise ValueError(NOT_A_NUMBER.format(where="in the derivatives of the targets"))
    dependent = logarithmic and (
        slopes.shape[1] > slopes.shape[2] or spectrum(scaled(slopes)[0].mT).min() < 1e-12
    )
    if dependent or not slopes.any():
        raise ValueError(
            "`of` gives targets that are constant, or functions of one another, so no design is "
            "better than another. Remove the redundant ones."
        )
    return slopes


def _padded(points: Points, count: int) -> Points:
    if len(points) == count:
        return points
    return np.concatenate([points, np.repeat(points[-1:], count - len(points), 0)])


@compiled
def _draw(objective: Information, key: PRNGKeyArray) -> PriorPoints:
    return objective.draw(key, 1)


def _terms(model: Likelihood, columns: Columns, theta: PyTree, points: Array) -> Fisher:
    if isinstance(model, Regression):  # a formula needs no differentiation
        return Fisher(jnp.ones((len(points), 1)), model.roots(theta, points).T[..., None])
    return fisher(model, theta, columns.settings(points))


@compiled
def _roots(model: Likelihood, columns: Columns, thetas: PyTree, points: Array) -> Roots:
    weights, slopes = jax.vmap(lambda t: _terms(model, columns, t, points))(thetas)
    return jnp.moveaxis(slopes, 1, -1) * jnp.sqrt(jnp.maximum(weights, 0))[..., None]


@compiled
def _scan(
    model: Likelihood, columns: Columns, thetas: PyTree, lens: Array, blocks: Array, used: Array
) -> Float[Array, "blocks points"]:
    def at_draw(theta: PyTree, lens: Array, points: Array) -> Array:
        weights, slopes = _terms(model, columns, theta, points)
        if len(lens) > MOST_UNROLLED:
            seen = jnp.dot(lens.T, slopes.reshape(len(lens), -1), precision="highest")
            return weights * _column_sums(seen**2).reshape(weights.shape)
        rows = jnp.unstack(slopes)
        parts = [sum(a * b for a, b in zip(c, rows, strict=True)) for c in jnp.unstack(lens.T)]
        return weights * sum(part**2 for part in parts)

    def block(i: Array, results: Array) -> Array:
        table = jax.vmap(at_draw, (0, 0, None))(thetas, lens, blocks[i])
        return results.at[i].set(_column_sums(table).sum(1))

    return jax.lax.fori_loop(0, used, block, jnp.zeros(blocks.shape[:2]))


def _column_sums(table: Array) -> Array:
    """On a CPU, XLA does this twice as fast as a product as it does as a sum."""
    return jnp.tensordot(jnp.ones(len(table)), table, 1, precision="highest")
