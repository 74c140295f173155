"""Run the benchmarks on whatever device is present, and write their tables."""

import argparse
import importlib
import os
import pkgutil
import platform
import re
from pathlib import Path

import jax

HERE = Path(__file__).parent
_SUPPORT = ("common", "scoring")


def hardware() -> str:
    """The machine and the versions, in a sentence."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    devices = jax.devices()
    return (
        f"{processor}, {os.cpu_count()} cores; JAX device: {len(devices)} x "
        f"{devices[0].device_kind}; Python {platform.python_version()}, JAX {jax.__version__}."
    )


def main() -> None:
    """Parse the command line and run."""
    known = [
        m.name
        for m in pkgutil.iter_modules([str(HERE)])
        if m.name not in _SUPPORT and m.name[0] != "_"
    ]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(known)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that they run")
    parser.add_argument("--out", type=Path, help="folder for the tables, such as docs/benchmarks")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    print(hardware(), flush=True)
    for name in options.names or known:
        module = importlib.import_module(f"benchmarks.{name}")
        command = f"python -m benchmarks {name}" + " --quick" * options.quick
        title = module.__doc__.splitlines()[0].rstrip(".")
        sections = [f"# {title}\n\nWritten by `{command}` on {hardware()}\n"]
        for table in module.run(options.quick):
            sections.append(table.markdown())
            print(sections[-1], flush=True)
            if options.out:
                options.out.mkdir(parents=True, exist_ok=True)
                (options.out / f"{name}.md").write_text("\n".join(sections))


if __name__ == "__main__":
    main()
