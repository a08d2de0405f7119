"""The design columns of a list of terms: counted first, then built with no redundant ones."""

import collections
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._support import checks
from ..inputs._tables import Table, check_finite
from ._terms import Term
from ._variables import Variable

MAX_COLUMNS = 100_000
MAX_FACTORS = 12  # in one interaction
_DEEP = 6  # over this many factors, formulaic takes minutes to merge an interaction's margins

Variables = Mapping[str, Variable]
Block = tuple[tuple[str, bool], ...]  # the variables of a product, and whether each is reduced


class _Split(NamedTuple):
    factors: Term
    numbers: frozenset[str]


def _split(term: Term, variables: Variables) -> _Split:
    factors = tuple(key for key in term if variables[key].levels is not None)
    return _Split(factors, frozenset(term) - frozenset(factors))


def _subsets(factors: Term) -> Iterator[Term]:
    return (x for size in range(len(factors) + 1) for x in itertools.combinations(factors, size))


def count_columns(terms: Sequence[Term], variables: Variables) -> int:
    """Count the columns that the terms give, and stop once the count passes `MAX_COLUMNS`.

    The intercept is the empty term, and counts as one. A term spans the contrasts of each subset of
    its factors, times its numeric variables.
    """
    seen, total = set[frozenset[str]](), 0
    for term in terms:
        factors, numbers = _split(term, variables)
        if len(factors) > MAX_FACTORS:
            raise ValueError(f"A term has {len(factors)} factors, over the limit of {MAX_FACTORS}.")
        new = {numbers.union(subset) for subset in _subsets(factors)} - seen
        total += sum(math.prod(variables[key].size(True) for key in keys) for keys in new)
        seen |= new
        if total > MAX_COLUMNS:
            break
    return total


@functools.lru_cache(256)
def _encodings(products: tuple[Term, ...]) -> list[list[dict[str, bool]]]:
    """The blocks of columns that each product of factors adds to the span of the earlier ones.

    A block maps each of its factors to whether it is reduced, that is, leaves out one level.
    """
    import formulaic
    import pandas
    from formulaic.parser import types

    if not any(products):
        return [[{}] for _ in products]
    asked = [
        (index, factors)
        for index, product in enumerate(products)
        for factors in (_subsets(product) if len(product) > _DEEP else [product])
    ]
    first: dict[frozenset[str], tuple[int, Term]] = {}
    for index, factors in asked:
        first.setdefault(frozenset(factors), (index, factors))
    one = [types.Factor("1", eval_method="literal")]
    lookup = functools.partial(types.Factor, eval_method="lookup")
    terms = [types.Term([*map(lookup, factors)] or one) for _, factors in first.values()]
    stub = pandas.DataFrame({key: pandas.Categorical([0]) for key in set().union(*products)})
    matrix = formulaic.SimpleFormula(terms, _ordering="none").get_model_matrix(stub, output="numpy")
    found: list[list[dict[str, bool]]] = [[] for _ in products]
    for (index, _), row in zip(first.values(), matrix.model_spec.structure or (), strict=True):
        found[index] += [{x.factor.expr: x.reduced for x in y.factors} for y in row.scoped_terms]
    return found


def _blocks(terms: Sequence[Term], variables: Variables) -> list[Block]:
    """The terms' blocks of columns, in the terms' order. A term is encoded after its margins."""
    splits = {term: _split(term, variables) for term in terms}
    by_keys = {frozenset(term): term for term in terms}
    rivals: dict[frozenset[str], dict[Term, None]] = collections.defaultdict(dict)
    for factors, numbers in splits.values():
        margins = (by_keys.get(numbers.union(subset)) for subset in _subsets(factors))
        rivals[numbers] |= {margin: None for margin in margins if margin is not None}
    encoded: dict[Term, list[dict[str, bool]]] = {}
    for own in rivals.values():
        encoded |= dict(zip(own, _encodings(tuple(splits[x].factors for x in own)), strict=True))
    blocks = []
    for term in terms:
        numbers = splits[term].numbers
        for index, is_reduced in enumerate(encoded[term], 1):
            keys = [key for key in term if key in is_reduced or key in numbers]
            if index < len(encoded[term]):  # a margin that the formula does not name
                keys.sort(key=numbers.__contains__)
            blocks.append(tuple((key, is_reduced.get(key, False)) for key in keys))
    return blocks


class Design:
    """The design columns of a list of terms. Neither they nor `names` include the intercept."""

    def __init__(
        self, terms: Sequence[Term], has_intercept: bool, variables: Variables, num_rows: int
    ) -> None:
        self.has_intercept = has_intercept
        terms = [()] * has_intercept + list(terms)
        _refuse_oversize(terms, variables, num_rows)
        self._variables = variables
        self._blocks = [block for block in _blocks(terms, variables) if block]
        self.names = tuple(
            ":".join(labels)
            for block in self._blocks
            for labels in itertools.product(*(variables[key].labels(x) for key, x in block))
        )

    def has_every_level(self, key: str) -> bool:
        """Whether a factor has a column for each level, and so no baseline."""
        return {x for block in self._blocks for own, x in block if own == key} == {False}

    def table(self, values: Mapping[str, np.ndarray], num_rows: int, name: str) -> Table:
        """Build the columns from `values`, which holds what each variable read from the rows."""
        checks.fits_in_memory("The columns", 8 * num_rows * len(self.names), "Use fewer rows.")
        columns = np.empty((len(self.names), num_rows))
        products = (x for block in self._blocks for x in self._products(block, values))
        with np.errstate(all="ignore"):
            for column, product in zip(columns, products, strict=True):
                column[:] = product
        table = Table(columns.T, self.names)
        check_finite(table, name)
        return table

    def _products(self, block: Block, values: Mapping[str, np.ndarray]) -> Iterator[np.ndarray]:
        key, is_reduced = block[-1]
        for first in self._products(block[:-1], values) if block[:-1] else [None]:
            for last in self._variables[key].columns(values[key], is_reduced):
                yield last if first is None else first * last


def _refuse_oversize(terms: Sequence[Term], variables: Variables, num_rows: int) -> None:
    count, advice = count_columns(terms, variables), "Use fewer terms."
    if factors := [variables[key] for term in terms for key in _split(term, variables).factors]:
        largest = max(factors, key=lambda variable: variable.size(False))
        advice = (
            f"{largest.name!r} has {largest.size(False):,} levels. Use fewer interactions, or "
            f"write (1 | {largest.name}) to make it a grouping factor."
        )
    if count > MAX_COLUMNS:
        raise ValueError(f"The formula gives over {MAX_COLUMNS:,} columns, the limit. {advice}")
    # The columns are held twice: as they are, and in the model's basis.
    checks.fits_in_memory(f"The formula's {count:,} columns", 16 * num_rows * count, advice)
