"""Rewrite the tables and the picture in the docs from the records. `--check` only compares."""

import argparse
import re
import sys

from benchmarks.harness import ROOT
from benchmarks.tables import BLOCKS, headline


def _filled(match: re.Match) -> str:
    """A block on lines of its own gets blank lines around it. One within a sentence does not."""
    gap = "\n\n" * bool(match[2])
    return f"<!-- report: {match[1]} -->{gap}{BLOCKS[match[1]]()}{gap}<!-- end -->"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    check = parser.parse_args().check
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        old = page.read_text()
        new = re.sub(r"<!-- report: (\w+) -->(\n?).*?<!-- end -->", _filled, old, flags=re.DOTALL)
        if check and new != old:
            sys.exit(f"{page.name} does not match benchmarks/results. Run benchmarks.report.")
        if new != old:
            page.write_text(new)
    if not check:
        headline.plot(ROOT / "docs" / "speed.png")


if __name__ == "__main__":
    main()
