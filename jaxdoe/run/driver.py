"""The driver: takes many starts through a plan, shows progress, and ranks the designs."""

import dataclasses
import os
import threading
import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm.auto import tqdm

from jaxdoe.numerics.threads import map_threads
from jaxdoe.numerics.tracing import compiled
from jaxdoe.search.protocol import Algorithm, Cursor, Info, Plan, Problem, advance, begin
from jaxdoe.space.region import Design, Region
from jaxdoe.utilities.objective import Designs, Objective

_SECONDS_PER_CALL = 0.5  # how often the host hears from a start
_SECONDS_BEFORE_BAR = 3.0


class Record(NamedTuple):
    """The diagnostics of one start's steps in one stage."""

    start: int
    stage: int
    info: Info


@dataclasses.dataclass
class Outcome:
    """Each start's last design and its latest score. `leaders` finished, and are best first."""

    designs: Designs
    scores: Float[np.ndarray, " starts"]
    leaders: list[int]
    records: list[Record]
    notes: list[str] = dataclasses.field(default_factory=list)


def drive(
    plan: Plan,
    region: Region,
    designs: Designs,
    key: PRNGKeyArray,
    progress: bool,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Outcome:
    """Run a plan from each starting design."""
    outcome = Outcome(designs.copy(), np.full(len(designs), np.nan), list(range(len(designs))), [])
    search_key, judge_key = jax.random.split(key)
    total, entering = 0, len(designs)
    for stage in plan.stages:
        entering = min(entering, stage.keep or entering)
        total += entering * stage.algorithm.steps(Problem(stage.objective, region))
    with tqdm(total=total, disable=not progress, delay=_SECONDS_BEFORE_BAR, leave=False) as bar:
        for number, stage in enumerate(plan.stages):
            if stage.keep is not None and stage.keep < len(outcome.leaders):
                _rank(plan, outcome, judge_key, number)
                del outcome.leaders[stage.keep :]
            bar.set_description(type(stage.algorithm).__name__, refresh=False)
            _run_stage(
                stage.algorithm, Problem(stage.objective, region), outcome, search_key, number, bar
            )
        if len(designs) > 1:
            _rank(plan, outcome, judge_key, len(plan.stages))
    return outcome


def judge(
    plan: Plan, designs: Designs, key: PRNGKeyArray, number: int = 0
) -> Float[np.ndarray, " designs"]:
    """Score designs on common fresh draws."""
    count = 1 if plan.judge.traits.deterministic else plan.assessments
    _score(plan.judge, designs[0], key, np.array([number, 0]))  # compile once, not in every thread
    totals = map_threads(
        lambda d: _score(plan.judge, d, key, np.array([number, count])), list(designs)
    )
    return np.array(totals) / count


def _rank(plan: Plan, outcome: Outcome, key: PRNGKeyArray, number: int) -> None:
    outcome.scores[outcome.leaders] = judge(plan, outcome.designs[outcome.leaders], key, number)
    outcome.leaders.sort(key=lambda start: -np.nan_to_num(outcome.scores[start], nan=-np.inf))


def _run_stage(
    algorithm: Algorithm,
    problem: Problem,
    outcome: Outcome,
    key: PRNGKeyArray,
    number: int,
    bar: tqdm,
) -> None:
    steps, stopped = algorithm.steps(problem), threading.Event()

    def run(start: int) -> Record:
        cursor, own_key = _begin(
            algorithm, problem, outcome.designs[start], key, np.array([number, start])
        )
        pieces, step, stride = [], 0, 1
        while not stopped.is_set():
            began = time.perf_counter()
            cursor, info = _advance(algorithm, problem, cursor, own_key, np.array(step + stride))
            before, step, done = step, int(cursor.step), bool(cursor.done)
            pieces.append(
                jax.tree.map(lambda a, i=before, j=step: np.array(np.asarray(a)[i:j]), info)
            )
            bar.update((steps if done else step) - before)
            if done:
                break
            pace = _SECONDS_PER_CALL / (time.perf_counter() - began)
            stride = max(1, int(stride * min(pace, 16)))
        outcome.designs[start] = cursor.state.design
        return Record(start, number, jax.tree.map(lambda *a: np.concatenate(a), *pieces))

    # Compile once, not in every thread.
    cursor, own_key = _begin(algorithm, problem, outcome.designs[0], key, np.array([number, 0]))
    _advance(algorithm, problem, cursor, own_key, np.array(0))
    outcome.records += map_threads(run, outcome.leaders, stopped)


@compiled
def _begin(
    algorithm: Algorithm, problem: Problem, design: Design, key: PRNGKeyArray, place: Array
) -> tuple[Cursor, PRNGKeyArray]:
    """Begin a stage. `place` is the stage's number and the start's, which fix the key."""
    key = jax.random.fold_in(jax.random.fold_in(key, place[0]), place[1])
    return begin(algorithm, problem, design, key), key


_advance = compiled(advance)


@compiled
def _score(objective: Objective, design: Design, key: PRNGKeyArray, sets: Array) -> Array:
    """The total value over `sets[1]` sets of draws, which belong to ranking number `sets[0]`."""
    key = jax.random.fold_in(key, sets[0])

    def add(number: Array, total: Array) -> Array:
        return total + objective.value(
            design, objective.draw(jax.random.fold_in(key, number), len(design))
        )

    return jax.lax.fori_loop(0, sets[1], add, 0.0)
