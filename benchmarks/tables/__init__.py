"""The tables of the docs, from benchmarks/results. Each registers itself in `TABLES`."""

from benchmarks.tables import hierarchies, paper, peers, sizes
from benchmarks.tables.cells import TABLES

__all__ = ["TABLES", "hierarchies", "paper", "peers", "sizes"]
