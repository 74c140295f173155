"""`JointModel`: a model that sees the whole design at once."""

from collections.abc import Callable
from typing import ClassVar

import jax
from jaxtyping import PyTree

from jaxdoe.functions import Settings
from jaxdoe.models.model import Model


class JointModel(Model):
    """Runs that depend on one another, as in a Markov chain or an ODE solve.

    Args:
        response: A pure JAX function `(theta, x)` that returns one TFP distribution for all the
            data. `x` is a dict with each factor's whole column.
        prior: As for `Model`.
    """

    independent: ClassVar[bool] = False

    def over_units(
        self, function: Callable[..., PyTree], theta: PyTree, x: Settings, *data: PyTree
    ) -> PyTree:
        """The whole design is one unit."""
        result = function(self.distribution(theta, x), *jax.tree.map(lambda a: a[0], data))
        return jax.tree.map(lambda a: a[None], result)
