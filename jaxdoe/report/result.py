"""What `optimize` returns."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxdoe.utilities.estimate import Estimate


class Tried(NamedTuple):
    """Every design that a population search evaluated. Designs are arrays of the new runs."""

    designs: Float[np.ndarray, "tried runs factors"]
    utilities: Float[np.ndarray, " tried"]
    generations: Int[np.ndarray, " tried"]
    starts: Int[np.ndarray, " tried"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A design, how good it is, and how it was found.

    Attributes:
        design: A row per run and a column per factor, in the user's units.
        estimate: Its expected utility, on draws that the search never saw.
        trace: The search's own running estimates, by start, stage and step. Stages may use
            different approximations, so compare values within a stage.
        start_designs: The last design of every start.
        start_values: Each start's score when it was last compared with the others.
        tried: Every design evaluated, if the search keeps a population.
        utility: The utility's name.
        search: The search and its settings.
        notes: What the search did.
        key: The words of the JAX key that it was given.
        seconds: The time taken, compilation included.
    """

    design: pd.DataFrame
    estimate: Estimate
    trace: pd.DataFrame
    start_designs: tuple[pd.DataFrame, ...]
    start_values: tuple[float, ...]
    tried: Tried | None
    utility: str
    search: str
    notes: tuple[str, ...]
    key: tuple[int, ...]
    seconds: float

    @property
    def value(self) -> float:
        """The design's expected utility."""
        return self.estimate.value

    @property
    def stderr(self) -> float:
        """The standard error of `value`."""
        return self.estimate.stderr

    def summary(self) -> str:
        """The utility, what the search did, and the design, as text."""
        starts = len(self.start_designs)
        lines = [
            f"{self.utility}: {self.estimate}",
            f"{len(self.design)} runs; {starts} start{'s' * (starts > 1)}; {self.seconds:.1f} s",
            *(f"  {note}" for note in self.notes),
            self.design.to_string(max_rows=60),
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()
