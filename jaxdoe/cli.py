"""The command line."""

import argparse
import dataclasses
import importlib
import json
import pkgutil
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import jaxdoe as doe
from jaxdoe import examples


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    parser = argparse.ArgumentParser(prog="jaxdoe", description="Optimal design of experiments.")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="find a design")
    evaluate = commands.add_parser("evaluate", help="estimate a design's expected utility")
    for command in (run, evaluate):
        command.add_argument("problem", help="a built-in example, or your own .py file")
        command.add_argument("--seed", type=int, default=0)
    run.add_argument("--runs", type=int)
    run.add_argument("--out", type=Path, required=True)
    evaluate.add_argument("design", type=Path)
    options = parser.parse_args(arguments)
    try:
        (_run if options.command == "run" else _evaluate)(options)
    except (OSError, TypeError, ValueError) as error:
        print(f"jaxdoe: {error}", file=sys.stderr)
        return 1
    return 0


def _load(name: str) -> dict[str, Any]:
    if name.endswith(".py"):
        return runpy.run_path(name)
    known = [module.name for module in pkgutil.iter_modules(examples.__path__)]
    if name not in known:
        raise ValueError(f"There is no example {name!r}. Choose from: {', '.join(known)}.")
    return vars(importlib.import_module(f"{examples.__name__}.{name}"))


def _space(problem: dict[str, Any], runs: int) -> doe.Space:
    return problem["space"](runs) if callable(problem["space"]) else problem["space"]


def _run(options: argparse.Namespace) -> None:
    problem = _load(options.problem)
    runs = problem["runs"] if options.runs is None else options.runs
    result = doe.optimize(
        problem["utility"],
        _space(problem, runs),
        runs,
        search=problem.get("search"),
        key=options.seed,
    )
    options.out.mkdir(parents=True, exist_ok=True)
    result.design.to_csv(options.out / "design.csv", index=False)
    (options.out / "result.json").write_text(json.dumps(dataclasses.asdict(result.estimate)))
    print(result)


def _evaluate(options: argparse.Namespace) -> None:
    problem, design = _load(options.problem), pd.read_csv(options.design)
    print(doe.evaluate(problem["utility"], _space(problem, len(design)), design, key=options.seed))
