"""Execute the notebooks, each in a temporary directory of its own.

They run at their reduced size unless JAXDOE_QUICK is set to 0. A notebook fails if a cell raises an
error or shows a DesignWarning, or if it was saved with outputs.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
CELL_SECONDS = 900


def outputs(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    """Everything that the cells have shown."""
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def execute(path: Path, save: Path | None) -> str:
    """Run one notebook, and return what went wrong, if anything did."""
    notebook = nbformat.read(path, as_version=4)
    if outputs(notebook):
        return "It was saved with outputs. Clear them."
    try:
        with tempfile.TemporaryDirectory() as folder:
            config = Config()
            if os.name == "posix":  # a private socket, where the default is unencrypted TCP
                config.KernelManager.transport = "ipc"
                config.KernelManager.ip = str(Path(folder) / "kernel")
            NotebookClient(notebook, timeout=CELL_SECONDS, config=config).execute(cwd=folder)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    finally:
        if save:
            save.mkdir(parents=True, exist_ok=True)
            nbformat.write(notebook, save / path.name)
    texts = (output.get("text", "") for output in outputs(notebook))
    return "\n".join(text for text in texts if "DesignWarning" in text)


def main() -> int:
    """Run the notebooks that the command line names, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of file names, such as 03 (default: all)")
    parser.add_argument("--save", type=Path, help="a folder for copies with their outputs")
    arguments = parser.parse_args()
    chosen = set() if arguments.names else set(NOTEBOOKS)
    for name in arguments.names:
        matches = [path for path in NOTEBOOKS if Path(name).name in path.name]
        if not matches:
            parser.error(f"{name!r} matches none of {', '.join(p.stem for p in NOTEBOOKS)}")
        chosen.update(matches)

    os.environ.setdefault("JAXDOE_QUICK", "1")
    failed = False
    for path in sorted(chosen):
        start = time.perf_counter()
        fault = execute(path, arguments.save)
        seconds = time.perf_counter() - start
        print(f"{path.name}: {'FAILED' if fault else 'ok'} in {seconds:.0f} s", flush=True)
        if fault:
            print(fault, file=sys.stderr, flush=True)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
