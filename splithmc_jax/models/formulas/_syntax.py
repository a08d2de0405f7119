"""Parse the text of a formula into a tree, by R's grammar. Any text left unparsed is an error.

formulaic's own parser leaves what stands in a call to Python, whose `^`, `&` and `|` are not R's,
and it has no group terms.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

MAX_NESTING = 40
_SHOWN = 60  # characters on each side of a fault

# The operators between two operands, from the loosest to the tightest.
_LOOSE_TO_TIGHT = ("| ||", "& &&", "== != < <= > >=", "+ -", "* /", "%in% %% %/%", ":", "**")
_STRENGTH = {sign: n for n, signs in enumerate(_LOOSE_TO_TIGHT, 1) for sign in signs.split()}
# A prefix covers the operators that are at least this strong: −x² is −(x²).
_PREFIXES = {"!": _STRENGTH["=="], "-": _STRENGTH["**"], "+": _STRENGTH["**"]}
_CONSTANTS = {"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>(?:[^\W\d]|\.)[\w.]*) | (?P<quoted>`[^`]+`) | (?P<text>'[^']*'|"[^"]*")
    | (?P<sign>%in%|%%|%/%|\*\*|\|\||&&|[=!<>]=|[-+*/:^|&!<>=~,()\[\]{}]) | (?P<stray>\S)""",
    re.VERBOSE,
)


class Node(NamedTuple):
    """A part of a formula. Its kind says what the label and the parts are.

    "name": the name. "value": its spelling, and the value. "call": the function's name, and the
    arguments. "keyword": an argument's name, and its value. "chain": the operators between the
    parts, which are equally strong. "prefix": the operator. "level": the parts of `y[level]`.
    "brackets" and "list" have only parts.
    """

    kind: str
    place: int  # in the text. No two nodes share one.
    label: Any = None
    parts: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def bare(self) -> "Node":
        return self.parts[0].bare() if self.kind == "brackets" else self

    def spell(self, brackets: bool = True) -> str:
        """The node as text, in a canonical form. Coefficients' names use `brackets=False`."""
        parts = [part.spell(brackets) for part in self.parts]
        match self.kind:
            case "value":
                return self.label[0]
            case "call":
                return f"{self.label}({', '.join(parts)})"
            case "keyword":
                return f"{self.label}={parts[0]}"
            case "chain":
                return parts[0] + "".join(map(" {} {}".format, self.label, parts[1:]))
            case "prefix":
                return self.label + parts[0]
            case "level":
                return f"{parts[0]}[{parts[1]}]"
            case "brackets":
                return f"({parts[0]})" if brackets else parts[0]
            case "list":
                return f"[{', '.join(parts)}]"
        return self.label


def refuse(text: str, place: int, reason: str) -> NoReturn:
    """Raise a ValueError with the reason, and a caret under `place` in the formula's text."""
    line = re.sub(r"\s", " ", text)
    before = "…" * (place > _SHOWN) + line[max(place - _SHOWN, 0) : place]
    after = line[place : place + _SHOWN] + "…" * (len(line) > place + _SHOWN)
    mark = f"\n    {before}{after}\n    {' ' * len(before)}^"
    raise ValueError(f"Cannot read the formula. {reason}{mark}")


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def _tokens(text: str) -> Iterator[_Token]:
    # Accents and the vowel signs of many scripts belong to a name, but `\w` leaves them out.
    plain = "".join("_" if unicodedata.category(x).startswith("M") else x for x in text)
    for match in _TOKEN.finditer(plain):
        word, place = text[match.start() : match.end()], match.start()
        if match.lastgroup == "stray":
            advice = "Put a column's name in `backquotes` if it holds such a character."
            is_quote = word in "'\"`"
            reason = "This quote is not closed." if is_quote else f"{word!r} is unknown. {advice}"
            refuse(text, place, reason)
        yield _Token(str(match.lastgroup), "**" if word == "^" else word, place)
    yield _Token("end", "", len(text))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.ahead, self.depth = text, list(_tokens(text))[::-1], 0

    def refuse(self, reason: str) -> NoReturn:
        refuse(self.text, self.ahead[-1].place, reason)

    def takes(self, sign: str) -> bool:
        return self.ahead[-1].text == sign and bool(self.ahead.pop())

    def expect(self, sign: str) -> None:
        """Consume this sign, or raise. The sign "" stands for the end of the text."""
        token = self.ahead[-1]
        if self.takes(sign):
            return
        if token.kind == "end":
            self.refuse(f"A {sign!r} is missing.")
        if token.kind == "sign":
            self.refuse(f"{token.text!r} cannot stand here.")
        self.refuse(
            f"An operator such as + is missing before {token.text!r}. Put a column's name in "
            "`backquotes` if it has spaces or starts with a digit."
        )

    def expression(self, weakest: int = 1) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.refuse(f"It is nested over {MAX_NESTING} deep.")
        node = self.operand()
        while (strength := _STRENGTH.get(self.ahead[-1].text, 0)) >= weakest:
            place, signs, parts = self.ahead[-1].place, list[str](), [node]
            while _STRENGTH.get(self.ahead[-1].text) == strength:
                if signs and strength == _STRENGTH["=="]:
                    self.refuse("Join two comparisons with &, as in 0 < x & x < 1.")
                signs.append(self.ahead.pop().text)
                parts.append(self.expression(strength + (signs[-1] != "**")))
            node = Node("chain", place, tuple(signs), tuple(parts))
        self.depth -= 1
        return node

    def operand(self) -> Node:
        kind, word, place = self.ahead[-1]
        if kind == "end" or (kind == "sign" and word not in ("(", "[", "{", *_PREFIXES)):
            self.refuse("A term is missing here.")
        self.ahead.pop()
        if word in _PREFIXES:
            return Node("prefix", place, word, (self.expression(_PREFIXES[word]),))
        if word == "[":
            return Node("list", place, None, self.arguments("]"))
        if word in ("(", "{"):
            inner = (self.expression(),)
            self.expect(")" if word == "(" else "}")
            kind, label = ("brackets", None) if word == "(" else ("call", "I")
            return Node(kind, place, label, inner)
        if kind == "number":
            number = int(word) if word.isdigit() and len(word) < 20 else float(word)
            return Node("value", place, (str(number), number))
        if kind == "text" or word in _CONSTANTS:
            return Node("value", place, (word, _CONSTANTS.get(word, word[1:-1])))
        if kind == "name" and self.takes("("):
            return Node("call", place, word, self.arguments(")"))
        name, place = Node("name", place, word.strip("`")), self.ahead[-1].place
        if not self.takes("["):
            return name
        level = self.expression()
        self.expect("]")
        return Node("level", place, None, (name, level))

    def arguments(self, closing: str) -> tuple[Node, ...]:
        found: list[Node] = []
        while not self.takes(closing):
            if found and not self.takes(","):
                self.expect(closing)
            kind, word, place = self.ahead[-1]
            if closing == ")" and kind == "name" and self.ahead[-2].text == "=":
                if any(x.kind == "keyword" and x.label == word for x in found):
                    self.refuse(f"{word!r} is given twice.")
                del self.ahead[-2:]
                found.append(Node("keyword", place, word, (self.expression(),)))
            else:
                found.append(self.expression())
        return tuple(found)


def parse(text: Any) -> tuple[Node, Node]:
    """The two sides of a formula."""
    if not isinstance(text, str) or "~" not in text:
        raise ValueError(f'A formula is text such as "y ~ x + (1 | g)", not {text!r}.')
    parser = _Parser(text)
    left = parser.expression()
    parser.expect("~")
    right = parser.expression()
    parser.expect("")
    return left, right
