"""What every benchmark shares: its options, its clock, and its JSON record."""

import argparse
import ast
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
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.problems.sources import Unavailable

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
SKIPPED = "Skipped"  # starts each line that says so
_PACKAGES = ("jax", "numpy", "numpyro", "blackjax", "nutpie", "pymc", "bambi", "scikit-learn")
_NO_DATA = 3  # an exit code


class Options(NamedTuple):
    is_quick: bool
    seeds: range
    searched: Any = None  # an earlier record of the problem, whose settings spare a search


def serve(function: Callable[..., Any]) -> None:
    """In a process that `in_fresh_process` started, make its call and exit. Elsewhere, nothing."""
    if sys.argv[1:2] == ["--child"]:
        try:
            print(to_json(function(*json.loads(sys.argv[2]))))
        except Unavailable as error:
            print(to_json(str(error)))
            sys.exit(_NO_DATA)
        sys.exit()


def in_fresh_process(
    module: str, *arguments: Any, is_tall: bool = False, settings: dict[str, str] | None = None
) -> Any:
    """What the function that `module` serves returns for these arguments and environment settings.

    A long JAX loop over tall data fragments glibc's heap until memory runs out. `is_tall` turns
    off the cache of small blocks that causes this.
    """
    variables = os.environ | (settings or {})
    variables |= {"GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"} if is_tall else {}
    command = [sys.executable, "-m", f"benchmarks.{module}", "--child", to_json(arguments)]
    done = subprocess.run(command, cwd=ROOT, env=variables, stdout=subprocess.PIPE, text=True)
    if done.returncode == _NO_DATA:
        raise Unavailable(json.loads(done.stdout.splitlines()[-1]))
    done.check_returncode()
    return json.loads(done.stdout.splitlines()[-1])


def run(
    name: str,
    measure: Callable[[str, Options], Any],
    problems: Sequence[str],
    quick: Sequence[str],
) -> None:
    """A benchmark's command: measure each problem whose data can be had, and record it."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--quick", action="store_true", help="check that it runs; record nothing")
    parser.add_argument("--problems", nargs="+", choices=problems, help="measure only these again")
    parser.add_argument("--settings-from", type=Path, help="a record whose settings spare a search")
    parser.add_argument("--resume", action="store_true", help="skip what this code has recorded")
    parsed = parser.parse_args()
    seeds, path = range(1 if parsed.quick else 3), parsed.settings_from
    earlier = json.loads(path.read_text())["results"] if path else {}
    for problem in parsed.problems or (quick if parsed.quick else problems):
        if parsed.resume and _is_current(name, problem):
            continue
        try:
            record = measure(problem, Options(parsed.quick, seeds, earlier.get(problem)))
        except Unavailable as error:
            print(f"{SKIPPED} {problem} in {name}: {error}", flush=True)
            continue
        text = to_json(record)
        if not parsed.quick:
            save(RESULTS / f"{name}.json", problem, json.loads(text), problems, environment())
        print(f"{name}: {'ran' if parsed.quick else 'recorded'} {problem}", flush=True)


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def median_seconds(functions: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Time the functions in turn, so that noise slows them alike. The first round compiles."""
    times = [[timed(function)[1] for function in functions.values()] for _ in range(repeats + 1)]
    return dict(zip(functions, np.median(times[1:], axis=0).tolist(), strict=True))


def peak_gigabytes() -> float:
    """The most memory that this process has held. Linux only, and else NaN."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else np.nan


def to_json(results: Any, **layout: Any) -> str:
    return json.dumps(results, default=lambda value: np.asarray(value).tolist(), **layout)


def write_whole(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_text(text + "\n")
    partial.replace(path)


def _git(*arguments: str) -> str:
    done = subprocess.run(["git", *arguments], cwd=ROOT, text=True, capture_output=True, check=True)
    return done.stdout.strip()


def _commit() -> str | None:
    """The last to change the package, with "-dirty" if that differs. None outside a checkout."""
    try:
        is_dirty = bool(_git("status", "--porcelain", "splithmc_jax"))
        return _git("log", "-1", "--format=%h", "--", "splithmc_jax") + "-dirty" * is_dirty
    except (OSError, subprocess.CalledProcessError):
        return None


def code_of(source: str) -> str:
    """A module without its comments and docstrings, which change no measurement."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            del node.body[: ast.get_docstring(node) is not None]
    return ast.dump(tree)


def is_installed(package: str) -> bool:
    return any(importlib.metadata.distributions(name=package))


def environment() -> dict:
    installed = filter(is_installed, _PACKAGES)
    cpu = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    return {
        "commit": os.environ.get("SPLITHMC_COMMIT") or _commit(),
        "device": jax.devices()[0].device_kind,
        "processor": found[1] if found else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "versions": {name: importlib.metadata.version(name) for name in installed},
    }


def _is_current(name: str, problem: str) -> bool:
    """Whether its record is of the package and the libraries as they are now, on any machine."""
    path, now = RESULTS / f"{name}.json", environment()
    then = json.loads(path.read_text())["environments"].get(problem) if path.exists() else None
    if not then or not then["commit"] or then["versions"] != now["versions"]:
        return False
    try:
        changed = _git("diff", "--name-only", then["commit"], "--", "splithmc_jax").split()
        old = (_git("show", f"{then['commit']}:{x}") for x in changed)
        return list(map(code_of, old)) == [code_of((ROOT / x).read_text()) for x in changed]
    except (OSError, subprocess.CalledProcessError):  # an unknown commit, or a file came or went
        return False


def save(path: Path, problem: str, record: Any, order: Sequence[str], where: dict) -> None:
    """The other problems' rows stay, each with the commit and the machine that it is from."""
    earlier = json.loads(path.read_text()) if path.exists() else {}
    whole = {}
    for part, row in {"environments": where, "results": record}.items():
        rows = earlier.get(part, {}) | {problem: row}
        whole[part] = {key: rows[key] for key in order if key in rows}
    write_whole(path, to_json(whole, indent=1))
