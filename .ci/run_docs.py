#!/usr/bin/env python3
"""Run the Python blocks of the README and the pages under docs/.

A page's blocks share one namespace and one temporary working directory. A DesignWarning fails the
page, and one page's failure does not stop the others.
"""

import argparse
import contextlib
import os
import re
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_page(page: Path) -> int:
    """Run a page's blocks in order, and return how many there were."""
    from jaxdoe import DesignWarning

    text = page.read_text("utf-8")
    blocks = list(BLOCK.finditer(text))
    if len(blocks) != text.count("```python"):
        raise ValueError(f"{page} has a Python block that is indented or not closed.")
    namespace = {"__name__": "__main__"}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="error", category=DesignWarning),
    ):
        for block in blocks:
            padding = "\n" * text.count("\n", 0, block.start(1))  # tracebacks give the page's lines
            exec(compile(padding + block[1], str(page), "exec"), namespace)
    return len(blocks)


def main() -> None:
    """Run the pages named on the command line, or all of them."""
    pages = {page.stem: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help=f"any of: {', '.join(pages)} (default: all)")
    names = [Path(name).stem for name in parser.parse_args().pages] or list(pages)
    if unknown := [name for name in names if name not in pages]:
        parser.error(f"unknown page {', '.join(unknown)}; choose from {', '.join(pages)}")
    os.environ["MPLBACKEND"] = "Agg"
    failed = []
    for name in names:
        began = time.perf_counter()
        try:
            count = run_page(pages[name])
        except Exception:
            traceback.print_exc()
            failed.append(name)
        else:
            print(f"{name}: {count} blocks ran in {time.perf_counter() - began:.0f} s", flush=True)
    if failed:
        sys.exit(f"These pages failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
