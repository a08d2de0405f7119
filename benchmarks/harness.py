"""What every benchmark shares: its options, its clock, and its JSON record."""

import argparse
import datetime
import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

RESULTS = Path(__file__).parent / "results"
_PACKAGES = (
    "splithmc-jax",
    "jax",
    "jaxlib",
    "numpy",
    "numpyro",
    "blackjax",
    "nutpie",
    "arviz-stats",
)


def options(description: str, problems: Sequence[str], quick: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="check that it runs; record nothing")
    parser.add_argument("--problems", nargs="+", choices=problems, help="measure only these again")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    parsed = parser.parse_args()
    parsed.problems = parsed.problems or (quick if parsed.quick else problems)
    parsed.seeds = range(1 if parsed.quick else 3)
    return parsed


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def median_seconds(functions: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Time the functions in turn, so that noise slows them alike. The first round compiles."""
    times = [[timed(function)[1] for function in functions.values()] for _ in range(repeats + 1)]
    return dict(zip(functions, np.median(times[1:], axis=0).tolist(), strict=True))


def in_fresh_process(module: str, *arguments: Any) -> dict:
    """Run `module --child arguments...`, which prints its result as its last line."""
    command = [sys.executable, "-m", f"benchmarks.{module}", "--child", *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def peak_gigabytes() -> float:
    """The most memory that this process has held. Linux only, and else NaN."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else np.nan


def to_json(results: Any, **layout: Any) -> str:
    return json.dumps(results, default=lambda value: np.asarray(value).tolist(), **layout)


def _environment() -> dict:
    cpu = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    installed = {d.name.replace("_", "-"): d.version for d in importlib.metadata.distributions()}
    return {
        "date": datetime.date.today().isoformat(),
        "device": jax.devices()[0].device_kind,
        "processor": found[1] if found else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "versions": {name: installed[name] for name in _PACKAGES if name in installed},
    }


def save(name: str, results: dict, options: argparse.Namespace) -> None:
    """Replace the measured problems in the benchmark's record, and keep the others."""
    if options.quick:
        print(f"{name}: ran {', '.join(json.loads(to_json(results)))}")
        return
    path = RESULTS / f"{name}.json"
    earlier = json.loads(path.read_text())["results"] if path.exists() else {}
    RESULTS.mkdir(exist_ok=True)
    path.write_text(
        to_json({"environment": _environment(), "results": earlier | results}, indent=1) + "\n"
    )
    print(f"Wrote {path}. `python -m benchmarks.report` puts it in the docs.")
