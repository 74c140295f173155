"""A posterior as weighted particles, which new data reweight, resample and move.

This is iterated batch importance sampling (Chopin 2002). The likelihood is compiled, and the
little arithmetic around it is NumPy, so that one small program serves a whole experiment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxdoe.models.chart import Chart, Positions, listing
from jaxdoe.models.model import Likelihood
from jaxdoe.models.observations import (
    Observations,
    padded,
    response_template,
)
from jaxdoe.models.parameters import unflatten
from jaxdoe.models.support import observed_log_density
from jaxdoe.models.tempering import (
    PerParticle,
    effective_size,
    largest_step,
    normalised,
    systematic,
)
from jaxdoe.numerics.tracing import compiled
from jaxdoe.space.layout import Columns

_MOST_LISTED = 2**17  # a finite prior with no more values than this is updated exactly
_MOST_MOVES = 100
_CORRELATION = 0.3  # particles move until no coordinate remembers its start better than this
_FEW = 20  # particles that are too few to stand for a continuous posterior
_TAIL = 6.0  # prior standard deviations


class Particles(NamedTuple):
    """A posterior."""

    positions: Positions
    thetas: PyTree
    log_weights: PerParticle  # the weights total 1
    log_evidence: float = 0.0

    @property
    def weights(self) -> PerParticle:
        """Each particle's probability."""
        return np.exp(self.log_weights)

    def quantile(self, values: Float[np.ndarray, "particles ..."], level: float) -> np.ndarray:
        """A posterior quantile of each column."""
        return np.quantile(values, level, axis=0, weights=self.weights, method="inverted_cdf")


class Fit(NamedTuple):
    """Positions, and the logs of the factors of their posterior density."""

    positions: Positions
    thetas: PyTree
    prior: PerParticle
    past: PerParticle
    new: PerParticle


class Sampler:
    """Updates the particles of one model.

    Args:
        model: The model, bound to its space.
        columns: The space's columns.
        count: How many particles to keep, unless the prior is finite and can be listed.
        resample: Whether particles are resampled and moved, or only reweighted.
        generator: Draws the first particles.
    """

    def __init__(
        self,
        model: Likelihood,
        columns: Columns,
        count: int,
        resample: bool,
        generator: np.random.Generator,
    ) -> None:
        self.model, self.columns = model, columns
        self.listed = model.prior.fits(_MOST_LISTED)
        self.resample = resample and not self.listed
        self.chart = Chart.of(model.prior, listed=self.listed)
        self.like = response_template(model, columns)
        outputs = sum(leaf.size for leaf in jax.tree.leaves(self.like))
        self.nothing = Observations(np.zeros((0, len(columns.names))), np.zeros((0, outputs)))
        if self.listed:
            positions, weights = map(np.asarray, listing(model.prior))
        else:
            positions, weights = self.chart.draw(generator, count), np.full(count, 1 / count)
        if not np.isfinite(positions).all():
            raise ValueError("`prior` draws NaN or infinite values. Check its parameters.")
        self.moves = self.chart.moves(positions)
        many = 20 * _FEW if self.listed else min(20 * _FEW, count / 2)
        self.varied = _distinct(positions) > many  # coordinates that look continuous
        self.prior = Particles(positions, self.fit(positions, self.nothing).thetas, np.log(weights))

    def fit(self, positions: Positions, data: Observations, first: int = 0, split: int = 0) -> Fit:
        """Evaluate the runs from number `first` on. Those before number `split` are the past."""
        span, buffers = np.array([first, split, len(data.runs)]), tuple(map(padded, data))
        results = _fit(self.model, self.chart, self.columns, self.like, positions, buffers, span)
        return Fit(positions, *jax.tree.map(np.asarray, results))

    def update(
        self, particles: Particles, data: Observations, seen: int, generator: np.random.Generator
    ) -> Particles:
        """The posterior given all the data, from the posterior given the first `seen` runs.

        The new likelihood is raised to a power that grows to 1, in steps that each keep half of
        the effective sample. So one very informative run does not leave a single particle.
        """
        fit = self.fit(particles.positions, data, seen, seen)
        log_weights, evidence = particles.log_weights, particles.log_evidence
        fit = fit._replace(new=np.where(log_weights > -np.inf, fit.new, -np.inf))
        self._check_possible(fit, data, seen)
        count, left = len(log_weights), 1.0
        for _ in range(50 + 5 * fit.positions.shape[1]):
            step = largest_step(log_weights, fit.new, left) if self.resample else left
            log_weights, gained = normalised(log_weights + step * fit.new)
            evidence, left = evidence + gained, left - step
            if self.resample and (left or effective_size(log_weights) < count / 2):
                chosen = systematic(np.exp(log_weights), count, generator)
                fit = self._move(fit.positions[chosen], data, seen, 1 - left, generator)
                log_weights = np.full(count, -np.log(count))
            if not left:
                return Particles(fit.positions, fit.thetas, log_weights, evidence)
        raise ValueError(
            "`responses` are far beyond anything that the model and the prior allow, so nothing "
            "was recorded. Check their units and look for a typing error, or widen the prior."
        )

    def concern(self, particles: Particles) -> str | None:
        """Why these particles may not be trusted, if there is a reason."""
        if not self.resample:
            if self.varied.any() and effective_size(particles.log_weights) < _FEW:
                cure = "Give the prior as TFP distributions" if self.listed else "Set resample=True"
                return (
                    f"The posterior rests on fewer than {_FEW} of the prior's "
                    f"{len(particles.positions):,} values, so it is coarse. {cure}, or use more."
                )
            return None
        if (
            not self.moves.walks.all()
            and (self.varied & (_distinct(particles.positions) < 5 * _FEW)).any()
        ):
            return (
                "The particles have collapsed onto a few values, because a prior without a density "
                "can only be redrawn. Give `prior` as TFP distributions, or use more `particles`."
            )
        if (np.abs(particles.weights @ particles.positions)[self.moves.latent] > _TAIL).any():
            return (
                "The data have pushed a parameter to the very edge of its prior. Check the "
                "responses and their units, or widen the prior."
            )
        return None

    def _check_possible(self, fit: Fit, data: Observations, seen: int) -> None:
        if not (fit.new < np.inf).all():
            raise ValueError(
                "The likelihood of `responses` is NaN or infinite at some parameter values, so "
                "nothing was recorded. Look for a response on the edge of its range, and a scale, "
                "rate or probability that is invalid at these runs."
            )
        if np.isfinite(fit.new).any():
            return
        culprit = "the runs together"
        for run in range(seen, len(data.runs)):
            alone = self.fit(fit.positions, Observations(*(a[run : run + 1] for a in data)))
            if not np.isfinite(alone.new).any():
                culprit = f"run {run - seen + 1} ({data.responses[run].squeeze().tolist()})"
                break
        raise ValueError(
            f"`responses` for {culprit} is impossible under the model, at every parameter value "
            "that the posterior allows. Nothing was recorded. Check the response and its coding."
        )

    def _move(
        self,
        origin: Positions,
        data: Observations,
        seen: int,
        power: float,
        generator: np.random.Generator,
    ) -> Fit:
        """Metropolis-Hastings steps that keep the tempered posterior."""
        moves, count = self.moves, len(origin)
        spread = origin.var(0) * (np.ptp(origin, axis=0) > 0)
        normal = _Normal.fitted(origin, moves.walks, moves.latent)
        redrawn = np.unique(moves.piece[~moves.walks])
        share = 0 if not len(redrawn) else 0.5 if moves.walks.any() else 1
        fit = self.fit(origin, data, 0, seen)
        for _ in range(_MOST_MOVES):
            positions, correction = normal.propose(fit.positions, generator)
            fresh = generator.random(count) < share
            if share:  # one piece from the prior, whose density then cancels
                mask = moves.piece == generator.choice(redrawn, (count, 1))
                drawn = np.where(mask, self.chart.draw(generator, count), fit.positions)
                positions = np.where(fresh[:, None], drawn, positions)
            other = self.fit(positions, data, 0, seen)
            inside = ((positions >= moves.low) & (positions <= moves.high)).all(1)
            with np.errstate(invalid="ignore"):
                ratio = other.past - fit.past + power * (other.new - fit.new)
                ratio += np.where(fresh, 0, other.prior - fit.prior + correction)
            accept = (
                (inside | fresh) & (ratio < np.inf) & (ratio > -generator.exponential(size=count))
            )
            fit = jax.tree.map(lambda a, b, c=accept: np.where(c, b.T, a.T).T, fit, other)
            travelled = ((fit.positions - origin) ** 2).mean(0)
            if (travelled >= 2 * (1 - _CORRELATION) * spread).all() and (spread > 0)[
                self.varied
            ].all():
                break
        return fit


class _Normal(NamedTuple):
    """A normal distribution fitted to particles. Its axes lie within any plane that holds them."""

    mean: Float[np.ndarray, " coordinates"]
    colour: Float[np.ndarray, "axes coordinates"]
    whiten: Float[np.ndarray, "coordinates axes"]

    @classmethod
    def fitted(cls, positions: Positions, walks: np.ndarray, latent: np.ndarray) -> "_Normal":
        mean = positions.mean(0)
        centred = (positions - mean) * walks
        covariance = centred.T @ centred / len(positions)
        # Copies of a few particles span too few axes, so latent coordinates get some room.
        few = len(np.unique(positions[:, :1])) < _FEW + len(mean)
        covariance += np.diag(latent * (1e-3 if few else 1e-10 * np.diag(covariance)))
        scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
        sizes, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        roots, axes = np.sqrt(sizes[sizes > 1e-11]), axes[:, sizes > 1e-11] * walks[:, None]
        return cls(mean, (axes * roots).T * scale, axes / roots / scale[:, None])

    def propose(
        self, positions: Positions, generator: np.random.Generator
    ) -> tuple[Positions, PerParticle]:
        """Crank-Nicolson proposals, and the log of their Hastings ratios.

        Half are independent draws from the normal. The rest are shorter steps of many lengths,
        which serve posteriors that are far from normal.
        """
        here = (positions - self.mean) @ self.whiten
        length = np.exp(np.minimum(generator.uniform(-3, 3, (len(here), 1)), 0))
        there = np.sqrt(1 - length**2) * here + length * generator.standard_normal(here.shape)
        return positions + (there - here) @ self.colour, (there**2 - here**2).sum(1) / 2


def _distinct(positions: Positions) -> Float[np.ndarray, " coordinates"]:
    """How many values each coordinate effectively takes. A few heavy ones hide many light ones."""
    copies = (np.unique(column, return_counts=True)[1] for column in positions.T)
    return np.array([len(positions) ** 2 / (counts**2).sum() for counts in copies])


@compiled
def _fit(
    model: Likelihood,
    chart: Chart,
    columns: Columns,
    like: PyTree,
    positions: Array,
    data: tuple[Array, Array],
    span: Int[Array, " 3"],
) -> tuple[PyTree, Array, Array, Array]:
    thetas, prior = jax.vmap(chart.locate)(positions)

    def add(run: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = columns.settings(data[0][run]), unflatten(data[1][run], like)
        terms = jax.vmap(lambda t: observed_log_density(model.distribution(t, x), y))(thetas)
        past = run < span[1]
        return totals[0] + jnp.where(past, terms, 0), totals[1] + jnp.where(past, 0, terms)

    zeros = jnp.zeros(len(positions))
    past, new = jax.lax.fori_loop(span[0], span[2], add, (zeros, zeros))
    return thetas, prior, past, new
