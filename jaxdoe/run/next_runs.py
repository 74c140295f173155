"""Choose the next runs of a sequential experiment, given its posterior and its past."""

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdoe.checks import MOST_STARTS, as_key
from jaxdoe.models.observations import padded
from jaxdoe.models.particles import Particles
from jaxdoe.models.priors import Draws
from jaxdoe.models.tempering import systematic
from jaxdoe.numerics.modules import replace
from jaxdoe.numerics.tracing import compiled
from jaxdoe.report.result import INTERRUPTED
from jaxdoe.run.driver import drive, judge
from jaxdoe.search.forward_slice import ForwardSlice
from jaxdoe.search.protocol import Problem, Search
from jaxdoe.space.region import Region
from jaxdoe.space.space import DesignArray, Space
from jaxdoe.space.starts import latin_hypercubes
from jaxdoe.utilities.accumulated import Accumulate, Accumulated, Stack, rank
from jaxdoe.utilities.estimate import NOT_A_NUMBER
from jaxdoe.utilities.estimators import default_estimator
from jaxdoe.utilities.laplace import Laplace
from jaxdoe.utilities.objective import Objective
from jaxdoe.utilities.utility import InformationGain, ModelUtility, NegativeSquaredError

_CRITERION_DRAWS = 256  # posterior draws behind a criterion of the information matrix
_PILOT_RUNS = 256
_SEARCH = ForwardSlice(tol=1e-4, patience=3, draws=1024)
_STARTS = 6
_BEGIN_STARTS, _PASSES = 1, 2
_RIDGE = 1e-6  # of a typical run's information, which ranks designs that are short of full rank


class Chooser:
    """The part of `Sequential` that searches. Its arguments are those of `Sequential`."""

    def __init__(
        self,
        utility: ModelUtility,
        space: Space,
        local: bool,
        search: Search | None,
        starts: int | None,
        prior: Particles,
    ) -> None:
        self.utility, self.space, self.local = utility, space, local
        self.search, self.starts = search or _SEARCH, starts or (None if search else _STARTS)
        self.question = utility.question(space)
        self.pilots = np.asarray(_points(space.region(1)))
        self.criterion: Accumulated | None = None
        if isinstance(utility, InformationGain | NegativeSquaredError):
            if local:
                raise ValueError(
                    "`local` needs a criterion of the information matrix, which "
                    f"{type(utility).__name__} is not. Use DOptimality, or leave `local` out."
                )
            if isinstance(utility.estimator, Laplace) and utility.estimator.importance:
                raise ValueError(
                    "`estimator`: Laplace importance sampling needs a density, and a sequential "
                    "posterior is particles. Use Laplace() alone, or leave `estimator` out."
                )
            utility.bind(space)  # for its errors
            return
        criterion = replace(utility, estimator=Accumulate()).bind(space)
        if not isinstance(criterion, Accumulated):
            raise TypeError(
                f"`utility`: Sequential cannot carry past runs into {type(utility).__name__}. Use "
                "InformationGain, NegativeSquaredError or a criterion such as DOptimality."
            )
        self.criterion = criterion
        self.order = len(self.question.model.labels())
        count = max(2, min(32, _PILOT_RUNS // self.order))
        designs = np.resize(self.pilots, (count, self.order, self.pilots.shape[1]))
        self._check_defined(criterion, designs)
        criterion.check_estimable(designs)
        first = self._on_draws(criterion, prior, np.random.default_rng(0))
        self.rank_per_run = max(1, *(rank(first.information_in(r[None])) for r in self.pilots[:8]))

    def choose(
        self, particles: Particles, past: DesignArray, runs: int, generator: np.random.Generator
    ) -> DesignArray:
        """The best `runs` runs to make next."""
        if self.criterion is None:
            return self._search(self._bayesian(particles, runs), past, runs, generator)
        criterion = self._on_draws(self.criterion, particles, generator)
        known = criterion.information_in(past)
        if not np.isfinite(known).all():
            raise ValueError(NOT_A_NUMBER.format(where="for the information in a past run"))
        needed = -(-(self.order - rank(known)) // self.rank_per_run)
        if needed > runs:
            return self._begin(criterion, known, past, needed, generator)[:runs]
        return self._search(criterion.after(known, runs), past, runs, generator)

    def _begin(
        self,
        criterion: Accumulated,
        known: Stack,
        past: DesignArray,
        needed: int,
        generator: np.random.Generator,
    ) -> DesignArray:
        """Plan the runs that bring the information to full rank (Algorithm 3, line 2).

        As in the modified Fedorov algorithm, each in turn is exchanged for the best run given
        the others, so the program for one run serves here too. The most informative come first.
        """
        typical = np.diagonal(criterion.information_in(self.pilots[:32]), axis1=1, axis2=2) / 32
        base = known + (_RIDGE * typical + 1e-100)[:, None] * np.eye(self.order)
        planned: dict[int, DesignArray] = {}
        parts: dict[int, Stack] = {}
        for run in np.tile(np.arange(needed), _PASSES):
            current = planned.pop(run, None)
            parts.pop(run, None)
            objective = criterion.after(base + sum(parts.values()), 1)
            taken = np.vstack([past, *planned.values()])
            planned[run] = self._search(objective, taken, 1, generator, current, _BEGIN_STARTS)
            parts[run] = criterion.information_in(planned[run])
        order = []
        while parts:  # a gain in rank outweighs any other gain in the determinant
            order.append(max(parts, key=lambda i: np.linalg.slogdet(base + parts[i])[1].mean()))
            base = base + parts.pop(order[-1])
        return np.vstack([planned[run] for run in order])

    def _bayesian(self, particles: Particles, runs: int) -> Objective:
        """The utility with the posterior as its prior, which already holds the past runs."""
        model = self.question.model.with_prior(as_draws(particles.thetas, particles.weights))
        estimator = self.utility.estimator or default_estimator(model)
        gain = isinstance(self.utility, InformationGain)
        objective = estimator.bayesian(self.question._replace(model=model), gain)
        designs = np.resize(self.pilots, (4, runs, self.pilots.shape[1]))
        self._check_defined(objective, designs)
        objective = objective.tuned(designs)
        return (objective.approximation() if objective.traits.saturated else None) or objective

    def _on_draws(
        self, criterion: Accumulated, particles: Particles, generator: np.random.Generator
    ) -> Accumulated:
        """The criterion at the posterior median (phi_2), or over a sample of the posterior."""
        thetas, weights = particles.thetas, particles.weights
        size = getattr(self.utility.estimator, "outer", None) or _CRITERION_DRAWS
        if self.local:
            thetas = jax.tree.map(lambda a: particles.quantile(a, 0.5)[None], thetas)
            weights = np.ones(1)
        elif len(weights) > size:
            chosen = systematic(weights, size, generator)
            thetas, weights = jax.tree.map(lambda a: a[chosen], thetas), np.full(size, 1 / size)
        model = criterion.model.with_prior(as_draws(thetas, weights))
        return replace(criterion, model=model, size=len(weights))

    def _search(
        self,
        objective: Objective,
        past: DesignArray,
        runs: int,
        generator: np.random.Generator,
        init: DesignArray | None = None,
        most_starts: int = MOST_STARTS,
    ) -> DesignArray:
        region = self.space.region(runs)
        if len(past) and not region.can_replicate:  # only then do past runs limit new ones
            region = replace(self.space.region(runs, past), existing=padded(past))
        plan = self.search.plan(Problem(objective, region))
        start_key, key = (as_key(int(seed)) for seed in generator.integers(2**63, size=2))
        designs = latin_hypercubes(region, start_key, min(self.starts or plan.starts, most_starts))
        repeatable = len(past) and runs == 1 and region.can_replicate
        if init is not None:
            designs[0] = init
        elif self.local and repeatable and not self.space.violations(past[-1:]):
            designs[0] = past[-1:]  # Algorithm 3, line 8
        outcome = drive(plan, region, designs, key, False)
        if INTERRUPTED in outcome.notes:  # a suggestion is cheap, and a loop of them must stop
            raise KeyboardInterrupt
        best, score = outcome.designs[outcome.leaders[0]], outcome.scores[outcome.leaders[0]]
        if not np.isfinite(score if len(designs) > 1 else judge(plan, best[None], key)).all():
            raise ValueError(NOT_A_NUMBER.format(where="at every run that the search tried"))
        earlier = past[: 0 if region.can_replicate else None]
        if violations := self.space.violations(np.vstack([earlier, best]), len(earlier)):
            raise RuntimeError(f"{self.search} ended on infeasible runs: {'; '.join(violations)}.")
        return self.space.sort(best)

    def _check_defined(self, objective: Objective, designs: np.ndarray) -> None:
        for design in designs[~objective.defined(designs)][:1]:
            shown = self.space.to_frame(design).head(10).round(4).to_dict("list")
            raise ValueError(NOT_A_NUMBER.format(where=f"for the runs {shown}"))


def as_draws(thetas: PyTree, weights: Float[np.ndarray, " draws"]) -> Draws:
    """Particles as a prior. Those of no weight are kept, so that its shapes never change."""
    return replace(Draws([0.0]), values=thetas, weights=np.maximum(weights, 1e-300))


@compiled
def _points(region: Region) -> Array:
    return region.points(jax.random.key(0), _PILOT_RUNS)
