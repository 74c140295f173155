"""The commands. Their docstrings are their help."""

import dataclasses
import io
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import jaxdoe as doe
from jaxdoe.checks import warn
from jaxdoe.cli.problems import list_examples, read_problem, read_search
from jaxdoe.report import result as results
from jaxdoe.report.reader import read_table
from jaxdoe.report.saved import load
from jaxdoe.report.storage import make_folder, write_atomically
from jaxdoe.run import checkpoint
from jaxdoe.run.grid import Label, Statement, grid
from jaxdoe.run.sweep import NOT_RUN
from jaxdoe.run.sweep import sweep as run_sweep
from jaxdoe.space.layout import WEIGHT

INTERRUPTED_STATUS = 130
_DESIGN, _PLOT, _TABLE = "design.csv", "design.png", "sweep.csv"
_OVERWRITE = "{path} already exists{why}. Choose another --out, or pass --force to replace it."


def run(options: Namespace) -> int:
    """Find a design.

    This writes design.csv (the runs), result.json (everything, for jaxdoe.load) and design.png.
    Ctrl-C writes the best design so far.
    """
    problem, out = read_problem(options.problem), options.out
    runs = problem.runs if options.runs is None else options.runs
    search = problem.search if options.search is None else read_search(options.search)
    command = {name: getattr(options, name) for name in ("runs", "seed", "search", "starts")}
    command["problem"] = Path(options.problem).name
    command["checkpoint"] = options.checkpoint and str(options.checkpoint.resolve())
    space = problem.space_for(runs)
    _check_free(options, command)
    result = doe.optimize(
        problem.utility,
        space,
        runs,
        search=search,
        key=options.seed,
        starts=options.starts,
        progress=not options.quiet,
        checkpoint=options.checkpoint,
    )
    result = dataclasses.replace(result, settings={**result.settings, "command": command})
    try:
        _check_free(options, command)  # another command may have finished meanwhile
        _write_result(result, out)
    except OSError:
        print(_csv(result.design).decode())
        raise
    try:
        _write_plot(result, problem.utility, space, out / _PLOT)
    except Exception as error:
        warn(f"The design was saved, but its plot failed ({type(error).__name__}: {error}).")
    if not options.quiet:
        print(f"{result}\nWritten to {out}")
    return INTERRUPTED_STATUS if result.interrupted else 0


def evaluate(options: Namespace) -> int:
    """Estimate a design's expected utility.

    The file needs a row for each run, and a header that names the factors.
    """
    problem = read_problem(options.problem)
    runs = _count_rows(options.design, problem) if callable(problem.space) else None
    space = problem.space_for(runs)
    try:  # so that a weighted design is refused, and not taken for an exact one
        design = read_table(options.design, space, columns=[WEIGHT])
    except ValueError:
        design = read_table(options.design, space)
    estimate = doe.evaluate(problem.utility, space, design, key=options.seed)
    print(f"{type(problem.utility).__name__}: {estimate}")
    return 0


def sweep(options: Namespace) -> int:
    """Search over a grid of problems, run counts, searches and seeds.

    This writes sweep.csv, with a row for each cell, and each cell's result under cells/. The same
    command, or one with a larger grid, skips the cells that have finished. A cell that fails is
    recorded and the rest go on; the exit status is then 1.
    """
    problems = {name: read_problem(name) for name in options.problems}
    searches = options.searches and {text: read_search(text) for text in options.searches}
    labels = [cell.label for cell in grid(problems, options.runs, searches, options.seeds)]
    path = make_folder(options.out, "--out") / _TABLE
    if path.exists() and not options.force and not _lists_only(path, labels):
        raise FileExistsError(_OVERWRITE.format(path=path, why=", from another sweep"))
    table = run_sweep(
        problems,
        options.runs,
        searches=searches,
        keys=options.seeds,
        starts=options.starts,
        out=options.out / "cells",
        client=options.scheduler,
        progress=not options.quiet,
    ).drop(columns="design")
    write_atomically(path, _csv(table))
    if not options.quiet:
        shown = table[[*Label._fields, "value", "stderr", "seconds"]]
        print(f"{shown.to_string(index=False, max_rows=60)}\nWritten to {path}")
    return INTERRUPTED_STATUS if (table.error == NOT_RUN).any() else int(table.error.notna().any())


def examples(options: Namespace) -> int:
    """List the built-in examples."""
    print(list_examples())
    return 0


def _csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()


def _check_free(options: Namespace, command: dict[str, Any]) -> None:
    """Refuse to replace files, unless they are this same command's and it is resuming."""
    out = make_folder(options.out, "--out")
    taken = [out / name for name in (_DESIGN, results.FILE_NAME, _PLOT) if (out / name).exists()]
    if not taken or options.force:
        return
    if options.checkpoint and (options.checkpoint / checkpoint.FILE_NAME).exists():
        try:
            earlier = load(out)
            unedited = out / _DESIGN not in taken or taken[0].read_bytes() == _csv(earlier.design)
            if unedited and earlier.settings.get("command") == command:
                return
        except (OSError, ValueError):
            pass
    raise FileExistsError(_OVERWRITE.format(path=taken[0], why=""))


def _write_result(result: doe.Result, out: Path) -> None:
    """Write so that a full disk spares the old files, and a kill never leaves a mixed pair."""
    names = (results.FILE_NAME, _DESIGN)
    drafts = [out / f".{name}.new" for name in names]
    try:
        result.save(drafts[0])
        write_atomically(drafts[1], _csv(result.design))
        for name in (_PLOT, _DESIGN):
            (out / name).unlink(missing_ok=True)
        for draft, name in zip(drafts, names, strict=True):
            draft.replace(out / name)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def _write_plot(result: doe.Result, utility: Any, space: Any, path: Path) -> None:
    # Only this needs matplotlib, which is slow to import.
    from matplotlib import pyplot

    from jaxdoe.report import plots

    figure: Any = plots.design(result.design, space, utility).figure
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    pyplot.close(figure)
    write_atomically(path, image.getvalue())


def _count_rows(path: Path, problem: Statement) -> int:
    """The runs in a file, read by one factor that the problem's usual space has."""
    usual = problem.space_for(problem.runs or 1)
    first = doe.Space(dict([next(iter(usual.factors.items()))]))
    with warnings.catch_warnings(action="ignore"):  # the labels are read properly afterwards
        return len(read_table(path, first))


def _lists_only(path: Path, labels: list[Label]) -> bool:
    """Whether a file is a sweep's table, all of whose cells are among these."""
    try:
        listed = pd.read_csv(path, usecols=Label._fields, dtype=str, keep_default_na=False)
    except ValueError:
        return False
    return set(listed.itertuples(index=False)) <= {tuple(map(str, label)) for label in labels}
