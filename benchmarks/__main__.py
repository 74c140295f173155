"""Run the benchmarks on whatever device is present, and write their tables."""

import argparse
import importlib
import os
import pkgutil
import platform
import re
import sys
import traceback
from pathlib import Path

import jax

HERE = Path(__file__).parent
TABLES = HERE.parent / "docs" / "benchmarks"
_SUPPORT = ("common", "scoring")


def hardware() -> str:
    """The machine and the versions, in a sentence."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    devices = jax.devices()
    return (
        f"{processor}, {cores} cores; JAX device: {len(devices)} x "
        f"{devices[0].device_kind}; Python {platform.python_version()}, JAX {jax.__version__}."
    )


def run_one(name: str, quick: bool, out: Path | None) -> None:
    """Print a benchmark's tables, and save each as it is finished."""
    module = importlib.import_module(f"benchmarks.{name}")
    command = f"python -m benchmarks {name}" + " --quick" * quick
    title = module.__doc__.splitlines()[0].rstrip(".")
    sections = [f"# {title}\n\nWritten by `{command}` on {hardware()}\n"]
    for table in module.run(quick):
        sections.append(table.markdown())
        print(sections[-1], flush=True)
        if out:
            out.mkdir(parents=True, exist_ok=True)
            (out / f"{name}.md").write_text("\n".join(sections), "utf-8")


def main() -> None:
    """Parse the command line and run. One benchmark's failure does not stop the others."""
    found = (module.name for module in pkgutil.iter_modules([str(HERE)]))
    known = [name for name in found if name not in _SUPPORT and not name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(known)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that they run")
    parser.add_argument(
        "--out", type=Path, help="folder for the tables (default: docs/benchmarks, unless --quick)"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    # First calls are timed in fresh processes, which must compile, and must find room on a GPU.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(hardware(), flush=True)
    failed = []
    for name in options.names or known:
        try:
            run_one(name, options.quick, options.out or (None if options.quick else TABLES))
        except Exception:
            traceback.print_exc()
            failed.append(name)
        jax.clear_caches()
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
