"""Runs the fault runs one after another, and prints the figures of each."""

import argparse
import importlib
import sys
import time
import traceback

from faults import RUNS
from keystead._client import dialer


def main():
    parser = argparse.ArgumentParser(prog="python -m faults", description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="RUN", help=f"{', '.join(RUNS)}; default: all")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--short", action="store_true", help="the form that CI runs")
    options = parser.parse_args()
    if unknown := [name for name in options.runs if name not in RUNS]:
        parser.error(f"no run is called {unknown[0]}; choose from {', '.join(RUNS)}")

    dialer.RESTART_SECONDS = dialer.CRASH_SECONDS = 0  # a run starts the next daemon itself
    failed = []
    for name in options.runs or RUNS:
        began = time.monotonic()
        try:
            figures = importlib.import_module(RUNS[name]).run(options.seed, options.short)
        except Exception:
            traceback.print_exc()
            failed.append(name)
            figures = {}
        outcome = "FAILED" if name in failed else "passed"
        print(f"{name}: {outcome} in {time.monotonic() - began:.0f} s with seed {options.seed}")
        for label, figure in figures.items():
            print(f"  {label}: {figure}")
        sys.stdout.flush()
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
