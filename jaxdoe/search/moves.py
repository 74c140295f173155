"""Global moves: each run in turn goes to the best of many candidates, on common random numbers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxdoe.search.protocol import Problem
from jaxdoe.space.region import Design, Index, Region, Rows, Run
from jaxdoe.utilities.objective import Held, worst_if_nan

_NEAR = 0.02  # runs closer than this, in each factor's range, may be merged
_NOTHING = 1e-3  # the share of a run's worth that counts as no cost


def move_runs(
    problem: Problem,
    design: Design,
    key: PRNGKeyArray,
    candidates: int,
    evicted: Bool[Array, " runs"],
    tidy: Bool[Array, ""],
) -> Design:
    """One round over the runs.

    A challenger is picked from the whole region. It and the present run are each improved by moves
    of one coordinate, and the better one stays. An `evicted` run loses whatever its worth. With
    `tidy`, a run only joins a near replicate or a near bound, and only if that costs nothing.
    """
    objective, region = problem
    draw_key, move_key = jax.random.split(key)
    half, factors = candidates // 2, design.shape[1]
    passes = jnp.where(tidy, 1, 1 + min(max(2, region.coordinate_count // 2), 8))

    def move(run: Index, held: Held) -> Held:
        design = held.design

        def refine(number: Index, pair: Rows) -> Rows:
            """`pair` holds the challenger and the present run. Each leads half the candidates."""
            unit = jax.random.uniform(
                jax.random.fold_in(move_key, run * 16 + number), (candidates, 2 * factors + 3)
            )
            wide = region.pin(run, _anywhere(region, design, unit))
            near = jnp.where(tidy, _tidier(region, design, run, half), wide[half:])
            moved = jax.vmap(lambda row, u: _along_coordinates(region, design, run, row, u))(
                pair, unit.reshape(2, half, -1)
            )
            rows = jnp.where(
                number == 0, jnp.concatenate([wide[:half], near]), moved.reshape(wide.shape)
            )
            rows = rows.at[half].set(pair[1]).at[0].set(jnp.where(number == 0, rows[0], pair[0]))
            values = worst_if_nan(
                objective.try_rows(held, run, rows), region.allows(design, run, rows)
            )

            # The first pass looks for a challenger among all the rest. The last picks a winner.
            slot = jnp.arange(candidates)
            challenger = jnp.where(
                jnp.where(number == 0, slot != half, slot < half), values, -jnp.inf
            )
            present = jnp.where(
                jnp.where(number == 0, slot == half, slot >= half), values, -jnp.inf
            )
            present = jnp.where(tidy, _prefer_tidy(values, rows), present)
            wins = (number == passes - 1) & ~tidy & (challenger.max() > present.max())
            forced = (number == 0) & evicted[run] & (challenger.max() > -jnp.inf)
            best = rows[challenger.argmax()]
            kept = jnp.where(present.max() > -jnp.inf, rows[present.argmax()], pair[1])
            return jnp.stack([best, jnp.where(wins | forced, best, kept)])

        return objective.exchange(
            held, run, jax.lax.fori_loop(0, passes, refine, jnp.stack([design[run]] * 2))[1]
        )

    held = objective.hold(design, objective.draw(draw_key, len(design)))
    return jax.lax.fori_loop(0, len(design), move, held).design


def _anywhere(region: Region, design: Design, unit: Float[Array, "rows numbers"]) -> Rows:
    """Random runs, many of them on faces of the box, where optima lie; and a few replicates."""
    factors = design.shape[1]
    place, snap, share = unit[:, :factors], unit[:, factors : 2 * factors], unit[:, -1:]
    snapped = (snap < 1.2 * share) & jnp.array(region.continuous)
    rows = region.from_unit(jnp.where(snapped, jnp.round(place), place))
    if len(region.pool):
        spare = jnp.asarray(region.pool)[(unit[:, -2] * len(region.pool)).astype(int)]
        rows = jnp.where(region.contains(rows)[:, None], rows, spare)
    if not region.can_replicate:
        return rows
    return jnp.where(unit[:, -3:-2] < 0.1, design[(unit[:, -2] * len(design)).astype(int)], rows)


def _along_coordinates(
    region: Region, design: Design, run: Index, row: Run, unit: Float[Array, "rows numbers"]
) -> Rows:
    """Moves of one coordinate: to its ends, anywhere along it, or a short way."""
    coordinates = jnp.arange(len(unit)) + (unit[0, -1] * region.coordinate_count).astype(int)
    coordinates %= region.coordinate_count
    fractions = jnp.clip(1.2 * unit[:, 0] - 0.1, 0, 1)
    design = design.at[run].set(row)
    rows = jax.vmap(lambda c, f: region.moves(design, run, c, f[None]).rows[0])(
        coordinates, fractions
    )
    short = (jnp.asarray(region.coordinates.sizes)[coordinates] == 0) & (unit[:, 1] < 0.4)
    return jnp.where(short[:, None], row + 0.3 * 0.03 ** unit[:, 2:3] * (rows - row), rows)


def _tidier(region: Region, design: Design, run: Index, count: int) -> Rows:
    """The run, the run on any bounds that it nearly touches, and its near replicates."""
    row, margin = design[run], _NEAR * region.width * jnp.array(region.continuous)
    bounded = jnp.where(
        row - region.low < margin,
        region.low,
        jnp.where(region.high - row < margin, region.high, row),
    )
    others = region.pin(run, design)
    # A run joins only those before it, so a cluster gathers on its first member.
    near = (jnp.abs(others - row) <= margin).all(1) & (jnp.arange(len(design)) < run)
    (index,) = jnp.nonzero(near, size=count - 2, fill_value=run)
    return jnp.concatenate([jnp.stack([row, bounded]), others[index]])


def _prefer_tidy(values: Float[Array, " rows"], rows: Rows) -> Float[Array, " rows"]:
    """Scores for the tidier rows, with a small bonus measured against the random ones."""
    half = len(values) // 2
    finite = jnp.isfinite(values[:half])
    shortfalls = jnp.sort(jnp.where(finite, values[half] - values[:half], jnp.inf))
    bonus = _NOTHING * jnp.where(finite.any(), jnp.abs(shortfalls[finite.sum() // 4]), 0)
    slot = jnp.arange(len(values))
    tidier = (rows != rows[half]).any(1) * jnp.where(slot == half + 1, 0.5, 1)
    return jnp.where(slot >= half, values + bonus * tidier, -jnp.inf)
