"""Expand the right side of a formula into its terms, its offsets and its group terms."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple, NoReturn

from ..._support import checks
from ._syntax import Node, refuse

MAX_TERMS = 20_000
_MAX_PRODUCTS = 25 * MAX_TERMS  # of which many may be the same term

Term = tuple[str, ...]  # the spellings of the variables that it multiplies, as they were written
_Terms = dict[frozenset[str], Term]  # an ordered set, in which a:b is b:a


class Bar(NamedTuple):
    """A group term, `(terms

    groups)`, for one grouping factor.
    """

    terms: tuple[Term, ...]
    has_intercept: bool
    groups: Term
    is_correlated: bool


@dataclasses.dataclass
class Addends:
    terms: _Terms = dataclasses.field(default_factory=dict)
    intercept: bool | None = None  # None if the formula has neither 0 nor 1
    offsets: dict[str, None] = dataclasses.field(default_factory=dict)
    bars: dict[Bar, None] = dataclasses.field(default_factory=dict)


class RightSide:
    """The terms of one formula. `variables` gathers what they are made of, by spelling."""

    def __init__(self, text: str, right: Node) -> None:
        self._text = text
        self.variables: dict[str, Node] = {}
        if _is_bar(right):
            self._refuse(right, "A group term needs brackets, as in y ~ x + (1 | g).")
        self.whole = self._expand(right)

    def _refuse(self, node: Node, reason: str) -> NoReturn:
        refuse(self._text, node.place, reason)

    def _expand(self, node: Node) -> Addends:
        if node.kind == "brackets":
            return self._bars(node.bare()) if _is_bar(node.bare()) else self._expand(node.bare())
        if node.kind == "value" and node.label[0] in ("0", "1", "0.0", "1.0"):
            return Addends(intercept=node.label[1] == 1)
        if node.kind == "prefix" and node.label != "!":
            return self._add([node.label], node.parts)
        if node.kind == "chain" and node.label[0] in ("+", "-"):
            return self._add(["+", *node.label], node.parts)
        if node.kind == "chain" and node.label == ("**",):
            return Addends(self._power(node))
        if node.kind == "chain" and set(node.label) <= {"*", "/", ":", "%in%"}:
            return Addends(self._multiply(node))
        if node.kind == "value":
            advice = "Put arithmetic in I(), or a name in `backquotes`."
            self._refuse(node, f"{node.spell()} is no term. {advice}")
        if node.kind not in ("name", "call"):
            self._refuse(node, f"This is no term. To compute a column, write I({node.spell()}).")
        if node.label == ".":
            self._refuse(node, "A dot does not stand for the other columns. Write them out.")
        self.variables.setdefault(name := _key(node), node)
        if node.kind == "call" and node.label == "offset":
            return Addends(offsets={name: None})
        return Addends({frozenset([name]): (name,)})

    def _add(self, signs: list[str], parts: tuple[Node, ...]) -> Addends:
        total = Addends()
        for sign, node in zip(signs, parts, strict=True):
            part = self._expand(node)
            if part.intercept is not None:
                total.intercept = part.intercept == (sign == "+")
            if sign == "+":
                self._include(total.terms, part.terms.values(), node)
                total.offsets |= part.offsets
                total.bars |= part.bars
            elif part.offsets or part.bars:
                self._refuse(node, "An offset or a group term cannot be taken away.")
            else:
                for key in part.terms:
                    total.terms.pop(key, None)
        return total

    def _include(self, terms: _Terms, more: Iterable[Term], node: Node) -> _Terms:
        for count, term in enumerate(more):
            terms.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
            if len(terms) > MAX_TERMS or count > _MAX_PRODUCTS:
                self._refuse(node, f"It expands to over {MAX_TERMS:,} terms, which is the limit.")
        return terms

    def _plain(self, node: Node, where: str = "in an interaction") -> _Terms:
        part = self._expand(node)
        if part.offsets or part.bars:
            self._refuse(node, f"An offset or a group term cannot stand {where}.")
        if part.intercept is not None or not part.terms:
            self._refuse(node, f"Only variables can stand {where}, and not 0 or 1.")
        return part.terms

    def _multiply(self, node: Node) -> _Terms:
        left = self._plain(node.parts[0])
        for sign, part in zip(node.label, node.parts[1:], strict=True):
            right = self._plain(part)
            firsts, seconds = list(left.values()), list(right.values())
            if sign == "/":
                firsts = [sum(firsts, ())]
            elif sign == "%in%":
                seconds = [sum(seconds, ())]
            products = (a + b for a in firsts for b in seconds)
            kept = left if sign in "*/" else {}
            kept = self._include(kept, seconds, part) if sign == "*" else kept
            left = self._include(kept, products, part)
        return left

    def _power(self, node: Node) -> _Terms:
        base, power = node.parts[0], node.parts[1].bare()
        if power.kind != "value" or type(degree := power.label[1]) is not int or degree < 1:
            self._refuse(power, "The power of terms is a whole number. Arithmetic goes in I().")
        terms = self._plain(base)
        singles = list(terms.values())
        if len(singles) == 1 and degree > 1:
            checks.warn(
                f"In a formula a power crosses terms, so {base.spell()}^{degree} is just "
                f"{base.spell()}. For arithmetic, write I({base.spell()}^{degree})."
            )
        sizes = range(2, min(degree, len(singles)) + 1)
        if math.comb(len(singles), min(degree, len(singles) // 2)) > _MAX_PRODUCTS:
            self._refuse(node, f"It expands to over {MAX_TERMS:,} terms, which is the limit.")
        products = (sum(x, ()) for size in sizes for x in itertools.combinations(singles, size))
        return self._include(terms, products, node)

    def _bars(self, node: Node) -> Addends:
        if len(node.label) > 1:
            self._refuse(node, "A group term has one bar, as in (x | g) + (x | h).")
        varying = self._expand(node.parts[0])
        if varying.offsets:
            self._refuse(node, "An offset cannot vary with a group. Move it out of the bar.")
        if varying.bars:
            self._refuse(node, "A group term cannot stand in another. Nest groups as (1 | g/h).")
        terms, has_intercept = tuple(varying.terms.values()), varying.intercept is not False
        if not terms and not has_intercept:
            self._refuse(node, "Nothing varies in this group term.")
        groups = self._plain(node.parts[1], "after a bar").values()
        is_correlated = node.label == ("|",)
        return Addends(bars={Bar(terms, has_intercept, x, is_correlated): None for x in groups})


def _is_bar(node: Node) -> bool:
    return node.kind == "chain" and node.label[0] in ("|", "||")


def _key(node: Node) -> str:
    """A variable's key. Backquotes keep a column named `log(x)` apart from the logarithm of x."""
    return f"`{node.label}`" if node.kind == "name" else node.spell()
