"""One module a topic. Its `measure(effort)` yields figures, and its docstring heads their table."""

import importlib
import multiprocessing
import traceback
from concurrent.futures import ProcessPoolExecutor

import pytest

from benchmarks.figures import NotMeasured, Result

TOPICS = {
    "calls": "One client over the Unix socket",
    "embedded": "In the application's process",
    "clients": "Many clients",
    "pausing": "One client that pauses",
    "sharing": "One client for many threads or tasks",
    "large": "Large calls",
    "fairness": "Fairness",
    "hung_worker": "A worker that hangs",
    "restart": "A planned restart",
    "http": "Transit over HTTP",
    "agent": "The SSH agent",
    "softhsm": "A key on SoftHSM",
    "kmip": "A key on a KMIP server",
    "startup": "Start-up",
    "memory": "Memory",
    "growth": "Memory under load",
    "versions": "Many versions",
    "live_keys": "Many live keys",
    "stored_keys": "Many stored keys",
    "workers": "Workers",
    "postgres": "PostgreSQL",
}


def _measure(name, effort):
    result = Result(name, TOPICS[name])
    try:
        module = importlib.import_module(f"{__name__}.{name}")
        result.method = " ".join(module.__doc__.split())
        for figure in module.measure(effort):
            result.figures.append(figure)
    except (NotMeasured, pytest.skip.Exception, pytest.fail.Exception) as missing:  # or a need
        result.problem = str(missing)
    except Exception as error:
        traceback.print_exc()
        result.problem = f"it failed with {type(error).__name__}"
    return result


def measure_apart(name, effort):
    """In a new process, so that no topic inherits another's heap, imports or threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, name, effort).result()
