"""A criterion of the information matrix, to which runs already made have contributed."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxdoe.models.fisher import information
from jaxdoe.models.model import Likelihood
from jaxdoe.models.observations import padded
from jaxdoe.numerics.tracing import compiled
from jaxdoe.space.layout import Columns
from jaxdoe.space.region import Rows
from jaxdoe.utilities.estimators import Estimator, Question, likelihood_of
from jaxdoe.utilities.information import Criterion, Information, PriorPoints
from jaxdoe.utilities.objective import Objective

Stack = Float[np.ndarray, "draws parameters parameters"]


class Accumulated(Information):
    """The criterion over a finite prior, with the past runs' information at each of its values.

    Unlike `Augmented`, its shapes do not depend on how many runs have been made.
    """

    past: Stack | None = None

    def resized(self, size: int, inner: int | None = None) -> Self:
        return self

    def share(self, parts: int) -> Self:
        return self

    def draw(self, key: PRNGKeyArray, runs: int) -> PriorPoints:
        return super().draw(key, runs)._replace(precision=jnp.asarray(self.past))

    def information_in(self, runs: Float[np.ndarray, "runs factors"]) -> Stack:
        """The information that some runs carry, at each of the prior's values."""
        return np.asarray(_total(self.model, self.columns, padded(runs), np.array(len(runs))))


class Accumulate(Estimator):
    """Has any criterion of the information matrix build an `Accumulated`."""

    def information(self, question: Question, criterion: Criterion) -> Objective:
        model = likelihood_of(question)
        return Accumulated(model, question.target, criterion, question.columns, 1, True)


def rank(matrices: Stack) -> int:
    """The largest rank among some information matrices, whatever the parameters' units."""
    scale = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 1e-200))
    sizes = np.linalg.eigvalsh(matrices / scale[:, None] / scale[..., None])
    return int((sizes > 1e-10).sum(1).max())


@compiled
def _total(model: Likelihood, columns: Columns, rows: Rows, count: Int[Array, ""]) -> Array:
    (thetas, weights), order = model.prior.support(), len(model.labels())

    def add(run: Array, total: Array) -> Array:
        return total + information(model, thetas, columns.settings(rows[run][None]))

    total = jax.lax.fori_loop(0, count, add, jnp.zeros((order, order, len(weights))))
    return jnp.moveaxis(total, -1, 0)
