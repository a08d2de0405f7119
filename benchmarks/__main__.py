"""Run every benchmark, rewrite the tables in the docs, and list what was skipped."""

import argparse
import subprocess
import sys

from benchmarks.harness import ROOT, SKIPPED

NAMES = (
    *("headline", "expert", "per_gradient", "wild", "many", "tall", "groups", "scaling", "limits"),
    *("profile", "gradient", "nuts_integrator", "paper", "simulation"),
)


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
    is_quick = parser.parse_args().quick
    skipped = [line for name in NAMES for line in _run(name, *["--quick"] * is_quick)]
    _run("report", *["--check"] * is_quick)
    if skipped:
        print("\nSome data could not be had. The lines above say where to put them.")
        print("\n".join(skipped))


if __name__ == "__main__":
    main()
