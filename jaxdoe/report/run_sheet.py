"""`run_sheet`: a design as the list that an experimenter works through."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdoe.checks import UnknownNameError, as_key, check_type, warn
from jaxdoe.report.cells import fold_name
from jaxdoe.report.reader import as_text
from jaxdoe.report.storage import write_atomically
from jaxdoe.space.layout import BLOCK
from jaxdoe.space.space import Space


def run_sheet(
    design: Any,
    space: Space,
    path: str | os.PathLike[str] | None = None,
    *,
    key: Any = 0,
    sort_by: str | Sequence[str] | None = None,
    responses: str | Sequence[str] = (),
    overwrite: bool = False,
) -> pd.DataFrame:
    """Number the runs in a random order, block by block, and save them for `read_table`.

    In a CSV file, a label that a spreadsheet would take for a formula gets a leading apostrophe.
    If the order of the runs is itself part of the design, use `design.to_csv` instead.

    Args:
        design: A result, a DataFrame, a dict of columns, or an array with a row per run.
        space: The factors.
        path: Where to save the sheet: as a workbook if it ends in `.xlsx`, and else as CSV.
        key: An int or a JAX key. The same key gives the same order.
        sort_by: Factors to keep ascending within each block, because they are sampling times. The
            default is those with a `min_gap`, or a space's only factor if it is named `t` or
            `time`. Pass `[]` to shuffle those too.
        responses: The names of empty columns to add, for the measurements.
        overwrite: Whether to replace a file at `path`, which may hold measurements by now.
    """
    check_type("space", space, Space, 'Space({"t": Continuous(0, 24)})')
    check_type("path", path, str | os.PathLike | None, '"runs.csv"')
    runs, names = space.to_runs(design), list(space.factors)
    if violations := space.violations(runs, whole=False):
        warn(f"`design` lies outside the space: {'; '.join(violations)}.")
    ascending = [BLOCK] * bool(space.blocks) + _sampling_times(space, sort_by)
    seed = np.asarray(jax.random.key_data(as_key(key)))
    shuffled = np.random.default_rng(seed).permutation(len(runs))
    order = np.lexsort([shuffled, *(runs[:, names.index(name)] for name in ascending[::-1])])

    sheet = space.to_frame(runs[order])
    if space.blocks:
        sheet.insert(0, BLOCK, sheet.pop(BLOCK))
    for name in [responses] if isinstance(responses, str) else responses:
        if name in sheet:
            raise ValueError(f"`responses` has {name!r}, which is already a column. Rename it.")
        sheet[name] = np.nan
    counter = "run"
    while counter in map(fold_name, sheet):
        counter += " order"
    sheet.insert(0, counter, np.arange(1, len(sheet) + 1))
    if path is not None:
        if os.path.exists(path) and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another `path`, or pass overwrite=True.")
        write = _workbook if Path(path).suffix.lower() == ".xlsx" else _csv
        write_atomically(path, write([list(sheet), *map(list, sheet.itertuples(index=False))]))
    return sheet


def _sampling_times(space: Space, sort_by: str | Sequence[str] | None) -> list[str]:
    if sort_by is None:
        names = [name for name in space.factors if not (space.blocks and name == BLOCK)]
        if len(names) == 1 and fold_name(names[0]) in ("t", "time"):
            return names
        return [name for name in names if getattr(space.factors[name], "min_gap", 0)]
    names = [sort_by] if isinstance(sort_by, str) else list(sort_by)
    for name in names:
        if name not in space.factors:
            raise UnknownNameError("factor", name, space.factors, "`sort_by`")
    return names


def _csv(rows: list[list[Any]]) -> bytes:
    def cell(value: Any) -> str:
        if isinstance(value, float):  # a spreadsheet keeps 15 digits
            return "" if np.isnan(value) else f"{value + 0.0:.15g}"
        return as_text(value)

    text = io.StringIO()
    csv.writer(text).writerows(map(cell, row) for row in rows)
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel assumes a code page


def _workbook(rows: list[list[Any]]) -> bytes:
    import openpyxl  # slow to import, and seldom needed

    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.title, book.active.freeze_panes = "Runs", "A2"
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            if not isinstance(value, int | float):
                text = str(value)
                cell = book.active.cell(i, j, as_text(text) if text.startswith("'") else text)
                cell.data_type, cell.quotePrefix = "s", True  # text, even after it is edited
            elif not np.isnan(value):
                book.active.cell(i, j, value)
    book.save(content)
    return content.getvalue()
