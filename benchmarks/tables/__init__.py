"""The tables of the docs, from benchmarks/results. Each registers itself in `BLOCKS`."""

from benchmarks.tables import accelerator, costs, fields, headline, many, paper, sizes
from benchmarks.tables.cells import BLOCKS

__all__ = ["BLOCKS", "accelerator", "costs", "fields", "headline", "many", "paper", "sizes"]
