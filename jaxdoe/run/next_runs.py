"""Choose the next runs of a sequential experiment, given its posterior and its past."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdoe.checks import as_key
from jaxdoe.models.observations import padded
from jaxdoe.models.particles import Particles, systematic
from jaxdoe.models.priors import Draws
from jaxdoe.numerics.tracing import compiled
from jaxdoe.run.driver import drive, judge
from jaxdoe.search.forward_slice import ForwardSlice
from jaxdoe.search.protocol import Problem, Search
from jaxdoe.space.region import Region
from jaxdoe.space.space import DesignArray, Space
from jaxdoe.space.starts import latin_hypercubes
from jaxdoe.utilities.accumulated import Accumulate, Accumulated, Stack, rank
from jaxdoe.utilities.estimate import NOT_A_NUMBER
from jaxdoe.utilities.estimators import default_estimator
from jaxdoe.utilities.objective import Objective, replace
from jaxdoe.utilities.utility import InformationGain, ModelUtility, NegativeSquaredError

_CRITERION_DRAWS = 256  # posterior draws behind a criterion of the information matrix
_PILOT_RUNS = 256
_SEARCH = ForwardSlice(tolerance=1e-4, patience=3, draws=1024)
_STARTS = 8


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
                    f"`local` needs a criterion of the information matrix, and {type(utility).__name__} "
                    "is not one. Use DOptimality, or leave `local` out."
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
        objective = self._on_draws(self.criterion, particles, generator)
        known = objective.information_in(past)
        if not np.isfinite(known).all():
            raise ValueError(NOT_A_NUMBER.format(where="for the information in a past run"))
        objective = replace(objective, past=known)
        needed = -(-(self.order - rank(known)) // self.rank_per_run)
        if needed <= runs:
            return self._search(objective, past, runs, generator)
        # Too few runs for full rank: plan a full-rank set, and begin on it (Algorithm 3, line 2).
        # A horizon of one length keeps to one program, unless room in the space is limited.
        roomy = self.space.region(1).can_replicate
        horizon = -(-self.order // self.rank_per_run) if roomy else needed
        planned = self._search(objective, past, horizon, generator)
        parts = [objective.information_in(run[None]) for run in planned]
        return planned[_most_informative(known, parts, runs)]

    def _bayesian(self, particles: Particles, runs: int) -> Objective:
        """The utility with the posterior as its prior, which already holds the past runs."""
        model = replace(self.question.model, prior=as_draws(particles.thetas, particles.weights))
        estimator = self.utility.estimator or default_estimator(model)
        gain = isinstance(self.utility, InformationGain)
        objective = estimator.bayesian(self.question._replace(model=model), gain)
        designs = np.resize(self.pilots, (4, runs, self.pilots.shape[1]))
        self._check_defined(objective, designs)
        return objective.tuned(designs)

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
        model = replace(criterion.model, prior=as_draws(thetas, weights))
        return replace(criterion, model=model, size=len(weights))

    def _search(
        self, objective: Objective, past: DesignArray, runs: int, generator: np.random.Generator
    ) -> DesignArray:
        region = self.space.region(runs)
        if len(past) and not region.can_replicate:  # only then do past runs limit new ones
            region = dataclasses.replace(self.space.region(runs, past), existing=padded(past))
        plan = self.search.plan(Problem(objective, region))
        start_key, key = (as_key(int(seed)) for seed in generator.integers(2**63, size=2))
        designs = latin_hypercubes(region, start_key, self.starts or plan.starts)
        repeatable = len(past) and runs == 1 and region.can_replicate
        if self.local and repeatable and not self.space.violations(past[-1:]):
            designs[0] = past[-1:]  # Algorithm 3, line 8
        outcome = drive(plan, region, designs, key, False)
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


def _most_informative(known: Stack, parts: list[Stack], count: int) -> list[int]:
    """Pick runs one by one for their gain in log determinant, which puts a gain in rank first."""
    diagonal = np.diagonal(known + sum(parts), axis1=1, axis2=2)
    total = known + (1e-8 * diagonal + 1e-200)[:, None] * np.eye(known.shape[1])
    chosen: list[int] = []
    for _ in range(count):
        gains = np.array([np.linalg.slogdet(total + part)[1].mean() for part in parts])
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        total = total + parts[chosen[-1]]
    return chosen


@compiled
def _points(region: Region) -> Array:
    return region.points(jax.random.key(0), _PILOT_RUNS)
