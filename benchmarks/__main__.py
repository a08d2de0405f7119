"""Run every benchmark, rewrite the tables in the docs, and list what was skipped."""

import argparse
import subprocess
import sys

from benchmarks.harness import RESULTS, ROOT, SKIPPED

NAMES = ("whole_cost", "many_chains", "fields", "many", "headline", "tall", "scaling", "paper")
_SEARCHING = ("headline", "many")


def _run(name: str, *arguments: str) -> list[str]:
    """The lines that say what it skipped."""
    command, skipped = [sys.executable, "-m", f"benchmarks.{name}", *arguments], []
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            skipped += [line.partition(":")[0]] * line.startswith(SKIPPED)
    if process.returncode:
        sys.exit(f"benchmarks.{name} failed.")
    return skipped


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="check that they run; record nothing")
    parser.add_argument("--resume", action="store_true", help="skip what this code has recorded")
    parser.add_argument("--same-settings", action="store_true", help="as the last search found")
    parsed, skipped = parser.parse_args(), []
    for name in NAMES:
        arguments = ["--quick"] * parsed.quick + ["--resume"] * parsed.resume
        if parsed.same_settings and name in _SEARCHING:
            arguments += ["--settings-from", str(RESULTS / f"{name}.json")]
        skipped += _run(name, *arguments)
    _run("report", *["--check"] * parsed.quick)
    if skipped:
        print("\nSome data could not be had. The lines above say where to put them.")
        print("\n".join(skipped))


if __name__ == "__main__":
    main()
