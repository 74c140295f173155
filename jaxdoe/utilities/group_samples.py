"""Random atoms of a grouped model, cells of them that share a target, and data from them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxdoe.models.parameters import Target, flatten, unflatten
from jaxdoe.models.priors import Prior, take
from jaxdoe.numerics.sobol import sobol
from jaxdoe.space.region import Design
from jaxdoe.utilities.group_tables import Atoms, Group, Kernel

_SLABS = 256
_LEAST_ATOMS_PER_SLAB = 64  # fewer would pin down theta, not just the target


class Sample(NamedTuple):
    """Atoms, and the random numbers behind data sets that come from them."""

    atoms: Atoms
    sources: Int[Array, " outer"]  # each data set's node times the number of atoms, plus its atom
    noise: Float[Array, "outer groups runs outputs"]
    key: PRNGKeyArray


def sample(kernel: Kernel, key: PRNGKeyArray, count: int, sources: np.ndarray) -> Sample:
    """`count` atoms, and the noise for a data set from each source."""
    model, keys, outer = kernel.model, jax.random.split(key, 5), len(sources)
    groups = len(model.sizes)
    shape = (groups, max(model.sizes), kernel.outputs)
    ends = np.cumsum([model.prior.dimension, model.hyperprior.dimension, groups * model.dimension])
    unit = sobol(keys[0], max(outer, count), int(ends[2]) + math.prod(shape) * (outer > 0))
    fixed, shared, shifts, _ = jnp.split(unit[:count], ends, axis=1)
    effects = kernel.lattices(
        model.hyperprior.place(shared, keys[1]),
        shifts.reshape(count, groups, model.dimension),
        keys[2],
    )
    noise = unit[:outer, ends[2] :].reshape(outer, *shape)
    atoms = Atoms(model.prior.place(fixed, keys[3]), effects)
    return Sample(atoms, jnp.asarray(sources), noise, keys[4])


def group_data(kernel: Kernel, draws: Sample, group: Group, number: Array) -> PyTree:
    """One group's part of each data set."""
    node, atom = jnp.divmod(draws.sources, draws.atoms.length)
    thetas = jax.tree.map(lambda a: jnp.moveaxis(a[atom], 0, -1), draws.atoms.thetas)
    pairs = thetas, jax.tree.map(lambda a: a[..., node, atom], group.effects)
    key = jax.random.fold_in(draws.key, number)
    return kernel.simulate(pairs, group, draws.noise[:, number], key)


def data(kernel: Kernel, design: Design, draws: Sample) -> PyTree:
    """The data sets, whose second axis runs over the groups."""
    groups = kernel.groups(design, draws.atoms), jnp.arange(len(kernel.model.sizes))
    y = jax.lax.map(lambda item: group_data(kernel, draws, *item), groups)
    return jax.tree.map(lambda a: a.swapaxes(0, 1), y)


def separable(prior: Prior, target: Target) -> bool:
    """Whether the target is made of whole independent parts of the prior."""
    if target.index is None:
        return target.whole
    sizes = prior.blocks()
    block = np.repeat(np.arange(len(sizes)), sizes)
    return int(np.isin(block, block[list(target.index)]).sum()) == len(target.index)


def pools(prior: Prior, target: Target, key: PRNGKeyArray, count: int, width: int) -> PyTree:
    """For each of `count` cells, draws of the fixed effects that share a value of the target.

    One draw is enough for a separable target. For any other, which must be one number, a pool is a
    narrow slab of `width` draws from a sorted sample.
    """
    if separable(prior, target):
        return jax.tree.map(lambda a: a[:, None], prior.sample(key, count))
    slabs = _SLABS
    if prior.atoms and prior.atoms > 16 * _LEAST_ATOMS_PER_SLAB:
        slabs = min(slabs, prior.atoms // _LEAST_ATOMS_PER_SLAB)
    thetas = prior.sample(key, slabs * width)
    order = jnp.argsort(jax.vmap(target)(thetas)[:, 0]).reshape(slabs, width)
    marks = (jnp.arange(count) + jax.random.uniform(jax.random.fold_in(key, 2))) / count
    return take(thetas, order[(marks * slabs).astype(int)])


def in_cell(
    prior: Prior, target: Target, thetas: PyTree, pool: PyTree, key: PRNGKeyArray
) -> PyTree:
    """Give draws of the fixed effects a cell's value of the target."""
    width, count = (len(jax.tree.leaves(part)[0]) for part in (pool, thetas))
    held = take(
        pool, jax.random.randint(key, (count,), 0, width) if width > 1 else np.zeros(count, int)
    )
    if target.index is None or not separable(prior, target):
        return held

    def share(free: PyTree, held: PyTree) -> PyTree:
        return unflatten(flatten(free).at[np.array(target.index)].set(target(held)), free)

    return jax.vmap(share)(thetas, held)
