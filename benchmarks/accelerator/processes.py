"""Run a function in a process of its own, under a time limit."""

import contextlib
import multiprocessing
import os
import signal
import time
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from benchmarks.problems.sources import Unavailable

# Each process is a copy of one that has imported these, and has not yet touched a device.
_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(["benchmarks.accelerator.parts", "scipy.stats"])
_running: set[int] = set()


def _serve(function: Callable[[], dict], pipe: Connection) -> None:
    os.setpgrp()  # so that any processes of its own end with it
    warnings.simplefilter("ignore")  # a row holds those of its result
    try:
        pipe.send(function())
    except Unavailable as error:
        pipe.send({"skipped": str(error)})
    except Exception as error:
        traceback.print_exc()
        pipe.send({"error": f"{type(error).__name__}: {error}"[:500]})


def _end(pid: int) -> None:
    for kill in (os.killpg, os.kill):  # the second, in case it has no group yet
        with contextlib.suppress(ProcessLookupError, PermissionError):
            kill(pid, signal.SIGKILL)


def end_all() -> None:
    for pid in list(_running):
        _end(pid)


def in_process(function: Callable[[], dict], limit: float) -> dict[str, Any]:
    """The row that it returns, or one that says why there is none."""
    ours, theirs = _processes.Pipe(duplex=False)
    process = _processes.Process(target=_serve, args=(function, theirs))
    process.start()
    began = time.perf_counter()
    _running.add(process.pid)
    theirs.close()
    try:
        row = ours.recv() if ours.poll(limit) else {"over_limit": round(limit)}
    except EOFError:
        process.join()
        row = {"error": f"Its process ended with the code {process.exitcode}."}
    finally:
        _end(process.pid)
        process.join()
        _running.discard(process.pid)
    return row | {"part_seconds": time.perf_counter() - began}
