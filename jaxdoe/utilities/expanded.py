"""A utility as a function of a scheme's parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxdoe.space.region import Index
from jaxdoe.space.scheme import Expansion, Point
from jaxdoe.utilities.objective import Scalar, Terms, Traits, Wrapped


class Expanded(Wrapped):
    """The utility of the runs that a point stands for, or minus infinity if they are infeasible.

    As a constraint of the region, feasibility would call the scheme's function at every step of
    every bisection. Here it is called once for each design that a search tries.
    """

    expansion: Expansion

    @property
    def traits(self) -> Traits:
        return self.whole.traits._replace(independent=False, quick_exchange=False)

    def draw(self, key: PRNGKeyArray, runs: int) -> PyTree:
        return self.whole.draw(key, self.expansion.region.runs)

    def cost(self, runs: int) -> int:
        return self.whole.cost(self.expansion.region.runs)

    def terms(self, design: Point, draws: PyTree) -> Terms:
        runs, feasible = self.expansion.checked(design)
        values, weights = self.whole.terms(runs, draws)
        return Terms(jnp.where(feasible, values, -jnp.inf), weights)

    def gradient(self, design: Point, draws: PyTree) -> tuple[Scalar, Point]:
        runs, pull, feasible = jax.vjp(self.expansion.checked, design, has_aux=True)
        value, slope = self.whole.gradient(runs, draws)
        return jnp.where(feasible, value, -jnp.inf), pull(slope)[0]

    def assess(self, design: Point, key: PRNGKeyArray, effort: Index) -> Float[Array, " 3"]:
        runs, feasible = self.expansion.checked(design)
        return jnp.where(feasible, self.whole.assess(runs, key, effort), -jnp.inf)
