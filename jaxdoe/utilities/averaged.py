"""The objectives of a `ModelAverage`."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxdoe.functions import Settings
from jaxdoe.models.average import Indicator, ModelAverage
from jaxdoe.models.families import Gamma
from jaxdoe.models.parameters import Target
from jaxdoe.models.priors import take
from jaxdoe.numerics.modules import replace
from jaxdoe.space.region import Design, Index, Rows, Run
from jaxdoe.utilities.estimators import Question, Sizes, information_objective, nested_objective
from jaxdoe.utilities.information import Criterion
from jaxdoe.utilities.nested import Nested, Sample, bracket
from jaxdoe.utilities.objective import Designs, Held, Objective, Scalar, Terms, Traits
from jaxdoe.utilities.posterior import Posterior, summarise
from jaxdoe.utilities.tables import Data, GeneralForm, ProductForm, stop

_TOLERANCE = 0.01  # nats


@nested_objective.register
def _bayesian(model: ModelAverage, question: Question, gain: bool, sizes: Sizes) -> Objective:
    target, mixed = question.target, model.likelihood()
    if target.whole and not gain:
        raise ValueError(
            "`of` is missing: squared error under a ModelAverage needs a quantity that the models "
            "share. Name a parameter, or give a function of `theta`, or a dict with one for each."
        )
    if _about_models(target) or not gain:
        kind = Discrimination if gain else Moments
        return kind(GeneralForm(mixed, single=False), target, question.columns, False, *sizes)
    return nested_objective(mixed, question._replace(model=mixed), gain, sizes)


@information_objective.register
def _information(
    model: ModelAverage, question: Question, criterion: Criterion, sizes: Sizes
) -> Objective:
    target = question.target
    if _about_models(target):
        raise TypeError(
            '`of` is "model", but an information matrix says nothing of which model is true. Use '
            'InformationGain(average, of="model").'
        )
    if target.function is None and not target.whole:
        raise ValueError(
            "`of` is missing: weights or contrasts under a ModelAverage apply to quantities that "
            "the models share. Name those in `of`."
        )
    parts = []
    for i in np.flatnonzero(model.weights):
        own = target
        if target.function is not None:
            shared = target.function.function.parts[i]  # type: ignore[attr-defined]
            own = replace(target, index=shared.index, function=shared.function)
        member = Question(model.models[i], own, question.columns)
        parts.append(information_objective(member.model, member, criterion, sizes))
    return Averaged(tuple(parts), model.weights[model.weights > 0])


def _about_models(target: Target) -> bool:
    return target.function is not None and isinstance(target.function.function, Indicator)


class Moments(Nested):
    """A utility of the targets' posterior moments, by default minus their variance.

    Every draw pays for every model, so predictions outweigh the table. An exchange therefore keeps
    the other runs' predictions and data.
    """

    def hold(self, design: Design, draws: Sample) -> Held:
        if not self._keeps:
            return super().hold(design, draws)
        x = self.columns.settings(design)
        predicted = self.form.predict(draws.thetas, x)
        return Held(design, draws, (predicted, self._simulate(predicted, x, draws)))

    def try_rows(self, held: Held, run: Index, rows: Rows) -> Float[Array, " rows"]:
        if not self._keeps:
            return super().try_rows(held, run, rows)
        draws = held.draws
        targets = self._targets(draws.thetas)

        def value(row: Run) -> Scalar:
            design, _, (predicted, data) = self.exchange(held, run, row)
            x = self.columns.settings(design)
            table = self.form.table(data, predicted, x, draws.log_weights)
            return self._utility(summarise(table, draws.log_weights, targets)).mean()

        return jax.lax.map(value, rows)

    def exchange(self, held: Held, run: Index, row: Run) -> Held:
        if not self._keeps:
            return super().exchange(held, run, row)
        draws, (predicted, data) = held.draws, held.cache
        new, seen = self.hold(row[None], draws._replace(noise=draws.noise[:, run][:, None])).cache
        values, y = jax.tree.map(
            lambda whole, one: whole.at[:, run].set(one[:, 0]),
            (predicted.values, data.y),
            (new.values, seen.y),
        )
        cache = predicted._replace(values=values), Data(y, data.centre.at[run].set(seen.centre[0]))
        return Held(held.design.at[run].set(row), draws, cache)

    @property
    def _keeps(self) -> bool:
        """Whether each run's data come from its own uniform numbers, and no quicker way applies."""
        if not isinstance(self.form, ProductForm) or isinstance(self.form.family, Gamma):
            return False
        return self.model.independent and not self.quick


class Discrimination(Moments):
    """Information gain about which model is true.

    The posterior model probabilities are the posterior mean of the models' indicators. So they
    come from the product that squared error uses, and `gain` is false.
    """

    def tuned(self, designs: Designs) -> Self:
        return replace(super().tuned(designs), quick=False, levels=None)

    def tolerance(self, value: float) -> float:
        return _TOLERANCE

    def terms(self, design: Design, draws: Sample) -> Terms:
        return Terms.equal(self._utility(self._summary(design, draws)))

    def gradient(self, design: Design, draws: Sample) -> tuple[Scalar, Design]:
        pathwise = self.form.pathwise(take(draws.thetas, 0), self.columns.settings(design))

        def surrogate(design: Design) -> tuple[Scalar, Scalar]:
            posterior = self._summary(design, draws)
            gains = self._utility(posterior)
            value = gains.mean()
            score = (stop(gains - value) * posterior.log_evidence).mean()
            return value if pathwise else value + score, value

        slope, value = jax.grad(surrogate, has_aux=True)(design)
        return value, slope

    def assess(self, design: Design, key: PRNGKeyArray, effort: Index) -> Float[Array, " 3"]:
        """Counting the generating draw among the inner ones flatters the true model.

        That gives the upper bound. The lower is the log score of probabilities that never saw it.
        """
        x = self.columns.settings(design)
        outer_key, inner_key = jax.random.split(key)
        thetas, predicted, data, _ = self._outer(x, outer_key, len(design))
        truth, own = jax.vmap(self.target)(thetas), self.form.paired(data, predicted, x)
        origin = jnp.zeros(truth.shape[1])
        others = self._posterior(data, x, origin, inner_key, effort, self.inner, own)
        joined = self._with_own(others, Posterior(own, None, truth, truth.sum(1)), effort)
        assert others.mean is not None and joined.mean is not None
        doubt = 0 if self.model.prior.fits(self.inner) else 1 / (self.inner * effort)
        honest = (1 - doubt) * others.mean + doubt * self._weights
        upper = self._utility(joined).mean()
        return bracket(upper - (truth * (_log(joined.mean) - _log(honest))).sum(1).mean(), upper)

    @property
    def _weights(self) -> Float[Array, " models"]:
        return self.model.prior.weights  # type: ignore[attr-defined]

    def _summary(self, design: Design, draws: Sample) -> Posterior:
        x = self.columns.settings(design)
        predicted = self.form.predict(draws.thetas, x)
        table = self.form.table(
            self._simulate(predicted, x, draws), predicted, x, draws.log_weights
        )
        return summarise(table, draws.log_weights, self._targets(draws.thetas))

    def _targets(self, thetas: PyTree) -> Float[Array, "draws models"]:
        return jax.vmap(self.target)(thetas)

    def _utility(self, posterior: Posterior) -> Array:
        assert posterior.mean is not None
        return (posterior.mean * (_log(posterior.mean) - _log(self._weights))).sum(1)

    def _data(self, predicted: PyTree, x: Settings, draws: Sample) -> tuple[Data, None]:
        return self._simulate(predicted, x, draws), None


def _log(chance: Array) -> Array:
    return jnp.log(jnp.maximum(chance, 1e-30))


class Averaged(Objective):
    """A weighted sum of objectives, each with its own draws and its own fast exchanges."""

    parts: tuple[Objective, ...]
    weights: Float[Array, " parts"]

    @property
    def size(self) -> int:
        return max(part.size for part in self.parts)

    @property
    def fixed(self) -> bool:
        return all(part.fixed for part in self.parts)

    @property
    def traits(self) -> Traits:
        names = ("deterministic", "differentiable", "independent", "quick_exchange")
        return Traits(**{n: all(getattr(p.traits, n) for p in self.parts) for n in names})

    def resized(self, size: int, inner: int | None = None) -> Self:
        return replace(self, parts=tuple(part.resized(size, inner) for part in self.parts))

    def share(self, parts: int) -> Self:
        shared = (p if p.traits.deterministic else p.share(parts) for p in self.parts)
        return replace(self, parts=tuple(shared))

    def cost(self, runs: int) -> int:
        return sum(part.cost(runs) for part in self.parts)

    def draw(self, key: PRNGKeyArray, runs: int) -> tuple[PyTree, ...]:
        return tuple(p.draw(jax.random.fold_in(key, i), runs) for i, p in enumerate(self.parts))

    def terms(self, design: Design, draws: PyTree) -> Terms:
        each = [part.terms(design, own) for part, own in zip(self.parts, draws, strict=True)]
        # Differences between the models' means are not noise, and a test must not take them for it.
        total = self._sum([terms.mean for terms in each])
        return Terms(
            jnp.concatenate([terms.values - terms.mean + total for terms in each]),
            jnp.concatenate([terms.weights * self.weights[i] for i, terms in enumerate(each)]),
        )

    def assess(self, design: Design, key: PRNGKeyArray, effort: Index) -> Float[Array, " 3"]:
        return self._sum(
            [p.assess(design, jax.random.fold_in(key, i), effort) for i, p in enumerate(self.parts)]
        )

    def hold(self, design: Design, draws: PyTree) -> Held:
        each = (part.hold(design, own) for part, own in zip(self.parts, draws, strict=True))
        return Held(design, draws, tuple(held.cache for held in each))

    def try_rows(self, held: Held, run: Index, rows: Rows) -> Float[Array, " rows"]:
        return self._sum([part.try_rows(own, run, rows) for part, own in self._each(held)])

    def exchange(self, held: Held, run: Index, row: Run) -> Held:
        each = [part.exchange(own, run, row) for part, own in self._each(held)]
        return Held(each[0].design, held.draws, tuple(own.cache for own in each))

    def try_additions(self, held: Held, rows: Rows) -> Float[Array, " rows"]:
        return self._sum([part.try_additions(own, rows) for part, own in self._each(held)])

    def try_deletions(self, held: Held) -> Float[Array, " runs"]:
        return self._sum([part.try_deletions(own) for part, own in self._each(held)])

    def tuned(self, designs: Designs) -> Self:
        return replace(self, parts=tuple(part.tuned(designs) for part in self.parts))

    def defined(self, designs: Designs) -> np.ndarray:
        return np.all([part.defined(designs) for part in self.parts], axis=0)

    def check_estimable(self, designs: Designs) -> None:
        for part in self.parts:
            part.check_estimable(designs)

    def _each(self, held: Held) -> list[tuple[Objective, Held]]:
        pairs = zip(self.parts, held.draws, held.cache, strict=True)
        return [(part, Held(held.design, draws, cache)) for part, draws, cache in pairs]

    def _sum(self, values: list[Array]) -> Array:
        return jnp.tensordot(self.weights, jnp.stack(values), 1, precision="highest")
