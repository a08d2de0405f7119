"""Check and time the library on whatever device JAX finds.

On a CPU it takes an accelerator's branches, and records nothing unless asked to.
"""

import argparse
import functools
import json
import math
import os
import signal
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from benchmarks import harness
from benchmarks.accelerator import parts, processes
from benchmarks.accelerator.parts import PARTS
from benchmarks.accelerator.targets import Context

_SECONDS = 530  # for the whole
_LEAST_SECONDS = 5  # in which a part could end
_CPU_PATIENCE = 10  # times a part's limit


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("parts", nargs="*", help="such as right, fast/statlog or questions/batch")
    parser.add_argument("--list", action="store_true", help="only name the parts")
    parser.add_argument("--quick", action="store_true", help="fewer and smaller parts, for a CPU")
    parser.add_argument("--seconds", type=float, help=f"stop after these; {_SECONDS} by default")
    parser.add_argument(
        "--output", type=Path, help="by default benchmarks/results/accelerator.json"
    )
    parsed = parser.parse_args()
    if unknown := [name for name in parsed.parts if not parts.named([name])]:
        parser.error(f"there is no part {unknown[0]!r}. --list names them all.")
    parsed.parts = parts.named(parsed.parts or (parts.QUICK if parsed.quick else list(PARTS)))
    return parsed


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_brief(x)}" for name, x in value.items()) + "}"
    return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)


def _has_failed(name: str, row: dict) -> bool:
    """A peer or a timing may run out of time, which is a finding. A check may not."""
    is_unchecked = "over_limit" in row and not PARTS[name].is_timed
    return is_unchecked or "error" in row or not row.get("holds", True)


def main() -> None:
    parsed, began = _parse(), time.perf_counter()
    if parsed.list:
        return print(*parsed.parts, sep="\n")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as Ctrl-C, which ends the parts too
    os.environ["JAX_ENABLE_X64"] = "false"
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # or no call would be a first one
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the checks share the device
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "2")  # and the cores
    where = processes.in_process(parts.device, 120)
    if "platform" not in where:
        sys.exit(f"JAX found no device: {where}")
    del where["part_seconds"]
    print(_brief(where), flush=True)
    is_cpu = where["platform"] == "cpu"
    seconds = parsed.seconds or (math.inf if parsed.quick else _SECONDS)
    usual = None if is_cpu or parsed.quick else harness.RESULTS / "accelerator.json"
    output, rows = parsed.output or usual, {}

    def measure(name: str) -> dict:
        left = seconds - (time.perf_counter() - began)
        limit = PARTS[name].limit * (_CPU_PATIENCE if is_cpu else 1)
        if left > _LEAST_SECONDS:
            row = processes.in_process(
                functools.partial(parts.run, name, context), min(limit, left)
            )
            if "over_limit" not in row or limit < left:
                return row
        return {"skipped": "The time for the whole ran out."}

    def report(name: str, row: dict) -> None:
        rows[name] = row = json.loads(harness.to_json(row))
        print(f"{'FAILED ' * _has_failed(name, row)}{name}: {_brief(row)}", flush=True)
        if output and "skipped" not in row:
            harness.save(output, name, row, list(PARTS), where)

    checks = [name for name in parsed.parts if not PARTS[name].is_timed]
    at_once = 1 if where["platform"] == "tpu" else where["cores"]  # a TPU serves one process
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(at_once) as pool:
        context = Context(parsed.quick, Path(folder))
        try:
            futures = {pool.submit(measure, name): name for name in checks}
            for future in as_completed(futures):
                report(futures[future], future.result())
            for name in (name for name in parsed.parts if name not in checks):
                report(name, measure(name))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            processes.end_all()
    failed = [name for name, row in rows.items() if _has_failed(name, row)]
    skipped = sum("skipped" in row for row in rows.values())
    print(f"{len(rows)} parts in {time.perf_counter() - began:.0f} s, of which {skipped} skipped.")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
