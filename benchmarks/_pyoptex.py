"""Time pyoptex on one problem. This runs as a script, in whichever Python has pyoptex."""

import sys
import time


def main(quadratic: int, factors: int, runs: int, starts: int) -> None:
    """Print the log determinant of X'X and the seconds, after a start that warms it up."""
    import numpy as np
    from pyoptex.doe.fixed_structure import (
        Factor,
        create_fixed_structure_design,
        create_parameters,
        default_fn,
    )
    from pyoptex.doe.fixed_structure.metric import Dopt
    from pyoptex.utils.model import model2Y2X, partial_rsm_names

    levels = [-1, 0, 1] if quadratic else [-1, 1]
    listed = [Factor(f"x{i}", type="continuous", levels=levels) for i in range(factors)]
    terms = partial_rsm_names({factor.name: "quad" if quadratic else "lin" for factor in listed})
    expand = model2Y2X(terms, listed)
    parameters = create_parameters(listed, default_fn(listed, Dopt(), expand), runs)
    create_fixed_structure_design(parameters, n_tries=1)
    began = time.perf_counter()
    design, _ = create_fixed_structure_design(parameters, n_tries=starts)
    seconds, matrix = time.perf_counter() - began, expand(np.ascontiguousarray(design, float))
    print(np.linalg.slogdet(matrix.T @ matrix)[1], seconds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
