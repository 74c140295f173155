"""Information gain about some of the parameters, or about a function of them.

The gain about g(theta) is the gain about theta, less what the data would still teach if g were
known. That second part needs draws of theta given g, which this module calls a cell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxdoe.functions import Settings
from jaxdoe.models.parameters import Target, flatten, unflatten
from jaxdoe.models.priors import Prior, take
from jaxdoe.numerics.blocks import log_sum_exp, map_items
from jaxdoe.space.region import Design, Index
from jaxdoe.utilities.nested import Nested, Sample, bracket
from jaxdoe.utilities.objective import Scalar, Terms
from jaxdoe.utilities.posterior import Posterior, summarise
from jaxdoe.utilities.tables import Data, stop

# Fewer distinct values than this in a cell would pin down theta, not just the target.
_LEAST_ATOMS_PER_CELL = 64


class Cells(NamedTuple):
    """For each outer draw, other draws that share its value of the target."""

    pool: PyTree
    # Indices into the pool for each resolution and cell; `None` if the target is set exactly.
    members: Int[Array, "resolutions cells draws"] | None
    homes: Int[Array, " outer"]  # the cell of each outer draw


class Marginal(Nested):
    """Information gain with the nuisance parameters integrated out.

    If the parameters of interest are independent of the rest under the prior, a cell is a sample
    of the rest (Overstall and Woods 2017, 3.1.1). Otherwise a large sample is sorted by the target
    and cut into narrow cells. Their width loses some information, which `assess` measures against
    cells twice as wide and adds to the upper bound.
    """

    @property
    def cell_size(self) -> int:
        """The draws in a cell. A cell has fewer dimensions than the prior, and needs fewer."""
        return min(self.inner, max(64, self.inner // 16))

    def cost(self, runs: int) -> int:
        return super().cost(runs) + self.size * self.cell_size * runs

    def draw(self, key: PRNGKeyArray, runs: int) -> tuple[Sample, Cells]:
        sample = super().draw(key, runs)
        outer = take(sample.thetas, sample.sources)
        return sample, self._cells(outer, jax.random.fold_in(key, 3))

    def terms(self, design: Design, draws: tuple[Sample, Cells]) -> Terms:
        return Terms.equal(self._gains(design, draws)[0])

    def gradient(self, design: Design, draws: tuple[Sample, Cells]) -> tuple[Scalar, Design]:
        pathwise = self.form.pathwise(take(draws[0].thetas, 0), self.columns.settings(design))

        def surrogate(design: Design) -> tuple[Scalar, Scalar]:
            gains, score = self._gains(design, draws)
            value = gains.mean()
            return value if pathwise else (stop(gains - value) * score).mean(), value

        slope, value = jax.grad(surrogate, has_aux=True)(design)
        return value, slope

    def assess(self, design: Design, key: PRNGKeyArray, effort: Index) -> Float[Array, " 3"]:
        x = self.columns.settings(design)
        outer_key, inner_key, cell_key = jax.random.split(key, 3)
        thetas, predicted, data, _ = self._outer(x, outer_key, len(design))
        own = self.form.paired(data, predicted, x)
        others = self._posterior(data, x, jnp.zeros(0), inner_key, effort, self.inner, own)
        joined = self._with_own(others, Posterior(own), effort)

        def add_batch(number: Index, total: Array) -> Array:
            cells = self._cells(thetas, jax.random.fold_in(cell_key, number))
            return jnp.logaddexp(total, self._cell_sums(data, x, thetas, cells, slice(None)))

        empty = jnp.full((1 if self._separable else 2, self.size), -jnp.inf)
        sums = jax.lax.fori_loop(0, effort, add_batch, empty)
        count = self.cell_size * jnp.asarray(effort, float)
        with_own = (jnp.logaddexp(sums, own) - jnp.log(count + 1)).mean(1)
        lower = (sums[0] - jnp.log(count) - joined.log_evidence).mean()
        blur = jnp.maximum(with_own[0] - with_own[-1], 0)
        upper = with_own[0] - others.log_evidence.mean() + blur
        return bracket(jnp.maximum(lower, jnp.minimum(upper, 0)), upper)

    def _data(self, predicted: PyTree, x: Settings, draws: Sample) -> tuple[Data, None]:
        """Always simulate, because each data set needs the draw that generated it."""
        return self._simulate(predicted, x, draws), None

    def _gains(self, design: Design, draws: tuple[Sample, Cells]) -> tuple[Array, Array]:
        """Each outer draw's log ratio, and the log-likelihood of its target."""
        (sample, cells), x = draws, self.columns.settings(design)
        predicted = self.form.predict(sample.thetas, x)
        data = self._simulate(predicted, x, sample)
        table = self.form.table(data, predicted, x, sample.log_weights)
        own = self.form.paired(data, take(predicted, sample.sources), x)
        sums = self._cell_sums(data, x, take(sample.thetas, sample.sources), cells, slice(1))
        given = jnp.logaddexp(sums[0], own) - np.log(self.cell_size + 1)
        return given - summarise(table, sample.log_weights, None).log_evidence, given

    def _cell_sums(
        self, data: Data, x: Settings, outer: PyTree, cells: Cells, resolutions: slice
    ) -> Float[Array, "resolutions outer"]:
        """The log of each data set's total likelihood over its cell."""

        def total(y: PyTree, thetas: PyTree) -> Array:
            one = data._replace(y=jax.tree.map(lambda a: jnp.repeat(a[None], self.cell_size, 0), y))
            return log_sum_exp(self.form.paired(one, self.form.predict(thetas, x), x))

        def row(item: tuple[PyTree, PyTree, Array]) -> Array:
            y, theta, home = item
            if cells.members is not None:
                return jax.vmap(lambda m: total(y, take(cells.pool, m[home])))(
                    cells.members[resolutions]
                )
            index = np.array(self.target.index)

            def share_target(other: PyTree) -> PyTree:
                return unflatten(flatten(other).at[index].set(self.target(theta)), other)

            return total(y, jax.vmap(share_target)(cells.pool))[None]

        cost = 4 * self.cell_size * len(next(iter(x.values())))
        return map_items(row, (data.y, outer, cells.homes), cost).T

    @property
    def _separable(self) -> bool:
        return separable(self.model.prior, self.target)

    def _cells(self, outer: PyTree, key: PRNGKeyArray) -> Cells:
        prior = self.model.prior
        if self._separable:
            return Cells(prior.sample(key, self.cell_size), None, jnp.zeros(self.size, int))
        own = jax.vmap(self.target)(outer)
        dimension = own.shape[1]
        wanted = max(32, self.inner // 64) * min(dimension, 4)
        if prior.atoms and prior.atoms > 16 * _LEAST_ATOMS_PER_CELL:
            wanted = min(wanted, prior.atoms // _LEAST_ATOMS_PER_CELL)
        slabs = 2 * max(1, round(wanted ** (1 / dimension) / 2))
        pool = prior.sample(key, slabs**dimension * self.cell_size)
        targets = jax.vmap(self.target)(pool)

        # Cut into slabs along the first target, then each slab along the second, and so on.
        members, homes = jnp.arange(len(targets))[None], jnp.zeros(self.size, int)
        for axis in range(dimension):
            values, members = jax.lax.sort_key_val(targets[members, axis], members)
            values = values.reshape(len(values), slabs, -1)[homes]
            # A repeated value can fill many slabs. The middle one holds nothing else.
            below = (values[:, 1:, 0] < own[:, axis, None]).sum(1)
            through = (values[:, 1:, 0] <= own[:, axis, None]).sum(1)
            homes = homes * slabs + (below + through + 1) // 2
            members = members.reshape(-1, members.shape[1] // slabs)

        # A wide cell takes a share of its draws from each of the narrow cells that it covers.
        place = np.indices((slabs,) * dimension).reshape(dimension, -1, 1)
        flips = np.arange(self.cell_size) >> np.arange(dimension).reshape(-1, 1, 1) & 1
        wide = members[
            np.ravel_multi_index(tuple(place ^ flips), (slabs,) * dimension),
            np.arange(self.cell_size),
        ]
        return Cells(pool, jnp.stack([members, wide]), homes)


def separable(prior: Prior, target: Target) -> bool:
    """Whether the target is made of whole independent parts of the prior."""
    if target.index is None:
        return False
    sizes = prior.blocks()
    block = np.repeat(np.arange(len(sizes)), sizes)
    return int(np.isin(block, block[list(target.index)]).sum()) == len(target.index)
