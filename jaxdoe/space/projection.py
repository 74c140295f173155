"""The nearest feasible design to one that a continuous step has pushed out of the region."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxdoe.space.region import Design, Index, Region, Run

_MOST_ROUNDS = 200


def project(region: Region, proposal: Design, current: Design) -> Design:
    """A feasible design near `proposal`. Only continuous factors differ from `current`.

    `current` must be feasible: a run that cannot be repaired falls back towards it.
    """
    proposal = jnp.where(jnp.array(region.continuous) & jnp.isfinite(proposal), proposal, current)
    for j in region.gapped:
        spread = _spread(proposal[:, j], region.low[j], region.high[j], region.safe_gap[j])
        proposal = proposal.at[:, j].set(spread)
    if len(region.limits) or region.predicates:
        proposal = region.retreat(jax.vmap(lambda r: project_run(region, r))(proposal), current)
    proposal = jnp.clip(proposal, region.low, region.high)
    if region.can_replicate:
        return proposal

    def adopt(design: Design, run: Index) -> tuple[Design, None]:
        allowed = region.allows(design, run, proposal[run][None])[0]
        return design.at[run].set(jnp.where(allowed, proposal[run], design[run])), None

    return jax.lax.cond(
        region.feasible(proposal),
        lambda: proposal,
        lambda: jax.lax.scan(adopt, current, jnp.arange(len(current)))[0],
    )


def project_run(region: Region, run: Run) -> Run:
    """Project one run by Dykstra's algorithm, with a Newton step for each nonlinear constraint."""
    metric = jnp.where(jnp.array(region.continuous), region.width**2, 0)

    def onto_plane(run: Run, plane: tuple[Array, ...]) -> tuple[Run, Array]:
        normal, limit, equality, push = plane
        total = push + (normal @ run - limit) / jnp.maximum(normal @ (metric * normal), 1e-30)
        total = jnp.where(equality, total, jnp.maximum(total, 0))
        return run - (total - push) * metric * normal, total

    def cycle(state: PyTree) -> PyTree:
        run, pushes, clipped, _, rounds = state
        before = run
        planes = region.normals, region.limits, region.equalities, pushes
        run, pushes = jax.lax.scan(onto_plane, run, planes)
        for index in range(len(region.predicates)):
            excess, slope = jax.value_and_grad(lambda r, i=index: region.excesses(r)[i])(run)
            step = 1.0001 * (excess + 1e-12) / (slope @ (metric * slope)) * metric * slope
            run = jnp.where((excess > 0) & jnp.isfinite(step), run - step, run)
        inside = jnp.clip(run + clipped, region.low, region.high)
        moved = jnp.maximum(jnp.abs(inside - run), jnp.abs(inside - before)) / region.width
        return inside, pushes, run + clipped - inside, moved.max(), rounds + 1

    start = run, jnp.zeros(len(region.limits)), jnp.zeros_like(run), jnp.array(1.0), jnp.array(0)
    return jax.lax.while_loop(
        lambda state: (state[3] > region.tolerance / 100) & (state[4] < _MOST_ROUNDS), cycle, start
    )[0]


def _spread(values: Float[Array, " runs"], low: Array, high: Array, gap: Array) -> Array:
    """The nearest values that keep a gap: isotonic regression once the gaps are taken out."""
    order, index = jnp.argsort(values), jnp.arange(len(values))
    packed = values[order] - low - index * gap
    totals = jnp.cumsum(packed)
    lengths = index - index[:, None] + 1
    means = (totals - (totals - packed)[:, None]) / jnp.maximum(lengths, 1)
    least = jax.lax.cummin(jnp.where(lengths > 0, means, jnp.inf), axis=1, reverse=True)
    fitted = jnp.where(lengths > 0, least, -jnp.inf).max(0)
    room = jnp.maximum(high - low - (len(values) - 1) * gap, 0)
    return values.at[order].set(low + jnp.clip(fitted, 0, room) + index * gap)
