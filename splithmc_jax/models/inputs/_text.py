"""Text in a column: labels that look alike, and numbers or dates that arrived as text."""

import collections
import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ._places import row_name

ENCODE = (
    "Use models.formula, which encodes factors, or encode it as numbers yourself, for instance "
    "with pandas.get_dummies or polars' to_dummies."
)
_MAX_NAMED = 8
_MANY_LEVELS = 12
_RARE = 0.05  # a share of the rows, under which a word among numbers is taken for a slip

_PLAIN = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_GROUPED = (
    r"[1-9]\d{0,2}(?:(?:,\d\d)*(?:,\d{3})+(?:\.\d+)?"  # 1,200.5, and 1,20,000 as in India
    r"|(?:[ '’_]\d{3})+(?:[.,]\d+)?|(?:\.\d{3})+(?:,\d+)?)"  # 1 200,5 and 1.200,5
)
_NUMBER = rf"[+-]?(?:{_PLAIN}|{_GROUPED}|\d*,\d+(?:e[+-]?\d+)?)"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    rf"|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_UNITS = (
    r"[nμmck]?[gml]|[nμm]?s|[mk]?hz|[kmg]?wh?|k?cal|k?j|[kh]?pa|[kmgt]b|lbs?|oz|ft|in|mi|ha|cc|cwt"
    r"|sec|mins?|hr?s?|d|wks?|mo|yr?s?|(?:second|minute|hour|day|week|month|year)s?|mph|ppm|mmhg"
    r"|°[cf]?|k|bn"
)
_MONEY = r"[$¢£¥₠-₿]|[a-z]{1,2}\$|usd|eur|gbp|chf|kr"
_CONVERT = "convert the column with pandas.to_numeric"

# What a cell may look like, in the order in which it is tried, and what to say of such cells.
_FORMS = {
    "missing": (r"[-–—.?*]+|#?n[/.]?a\.?|nan|null|none|nd|missing|unknown|#\w+(?:/0)?[!?]", ""),
    "code": (r"0\d+", ""),
    "number": (rf"[+-]?(?:{_PLAIN}|inf)", ""),
    "date": (
        rf"(?:{_DAY})(?:[ t]{_TIME})?|{_TIME}",
        "It seems to hold dates or times. Read it with pandas.to_datetime, and convert it to "
        "numbers, such as days.",
    ),
    "thousands": (
        rf"[+-]?{_GROUPED}",
        "Its numbers seem to have separators between thousands, or a decimal comma. Read the "
        "file with thousands=',' (or the separator that it has), or with decimal=','.",
    ),
    "comma": (
        _NUMBER,
        "Its numbers seem to have a decimal comma. Read the file with decimal=',' (in polars, "
        "decimal_comma=True).",
    ),
    "currency": (
        rf"[(+-]?(?:(?:{_MONEY}) ?{_NUMBER}[kmb]?|{_NUMBER} ?(?:{_MONEY}))\)?",
        f"Its numbers have a currency sign. Strip it, and {_CONVERT}.",
    ),
    "percent": (
        rf"{_NUMBER} ?[%‰]",
        f"Its numbers have a unit, the percent sign (%). Strip it, and {_CONVERT}.",
    ),
    "bound": (
        rf"[<>≤≥]=? ?{_NUMBER}",
        f"Some cells give only a bound. Choose a number for them, and {_CONVERT}.",
    ),
    "minus": (
        rf"[−–] ?{_NUMBER}|\({_NUMBER}\)",
        f"Its negative numbers have a dash or brackets. Give them a plain minus, and {_CONVERT}.",
    ),
    "unit": (
        rf"{_NUMBER} ?(?:(?:{_UNITS})[23]?(?:/\w+)?)|{_NUMBER} [^\W\d][\w/]*",
        f"Its numbers have a unit. Strip it, and {_CONVERT}.",
    ),
    "suffix": (rf"{_NUMBER}[^\W\d][\w/]*", ""),
}
_FORM = re.compile("|".join(f"(?P<{name}>{x[0]})" for name, x in _FORMS.items()))
_RANGE = re.compile(r"\d+ ?(\+|or more|- ?\d+)")
_NOT_NUMBERS = ("missing", "word")


def listed(items: Iterable[Any]) -> str:
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    return ", ".join(map(repr, items[:_MAX_NAMED])) + (", …" if len(items) > _MAX_NAMED else "")


def composed(label: Any) -> Any:
    """A label in Unicode's composed form (NFC), so that é and e + ´ are equal."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def skeleton(label: str) -> str:
    """What is left of a label without case, spaces, invisible characters and variant forms."""
    if not (label.isascii() and label.isprintable()):
        visible = (x for x in label if unicodedata.category(x) not in ("Cc", "Cf"))
        label = unicodedata.normalize("NFKC", "".join(visible)).replace("’", "'")
    return "".join(label.split()).casefold()


def look_alikes(labels: Any) -> tuple[str, str] | None:
    """The first two labels with the same `skeleton`, or None."""
    seen: dict[str, str] = {}
    for label in labels:
        key = skeleton(label) if isinstance(label, str) else label
        if (first := seen.setdefault(key, label)) != label:
            return first, label
    return None


def difference(pair: tuple[str, str]) -> str:
    """How two look-alikes differ."""
    if len({"".join(label.split()).casefold() for label in pair}) == 1:
        return "differ only by case or spaces"
    return f"differ only by the Unicode form, or an unseen character ({pair[0]!a}, {pair[1]!a})"


def _form(label: Any) -> str:
    if isinstance(label, datetime.date | datetime.time):
        return "date"
    text = unicodedata.normalize("NFKC", str(label)).strip()
    if re.fullmatch(r"\d[DG]", text):  # 3D and 4G are labels, not days and grams
        return "suffix"
    match = _FORM.fullmatch(text.casefold())
    return str(match.lastgroup) if match else "word"


def _explain(labels: Sequence[Any], forms: list[str], counts: Any, first_rows: Any) -> str:
    """Point at a cell that keeps a column from being numbers, and say what to do."""
    odd = [i for i, form in enumerate(forms) if form in _NOT_NUMBERS]
    causes = collections.Counter(x for x in forms if x in _FORMS and _FORMS[x][1])
    commonest = max(causes, key=causes.__getitem__, default="")
    cause = "comma" if "comma" in causes and len(causes) <= 2 else commonest
    cause = cause or ("unit" if "suffix" in forms else "")
    telling = odd or [i for i, x in enumerate(forms) if x == cause] or range(len(forms))
    shown = min(telling, key=first_rows.__getitem__)
    advice = f"({str(labels[shown])!r} in {row_name(first_rows[shown])})."
    if odd:
        more = sum(counts[i] for i in odd) - 1
        advice += f" That cell is not a number.{f' Nor are {more} more.' * bool(more)}"
        advice += " Correct it, drop the row, or read it as missing with na_values."
    return f"{advice} {_FORMS[cause][1] if cause else _CONVERT.capitalize() + '.'}"


def explain_text(array: np.ndarray) -> str:
    """The end of a message about text in an array of numbers: a faulty cell, and advice."""
    counts: collections.Counter[str] = collections.Counter()
    rows: dict[str, int] = {}
    others = 0
    for place, item in np.ndenumerate(array):
        if isinstance(item, str | bytes):
            text = item.decode(errors="replace") if isinstance(item, bytes) else str(item)
            counts[text] += 1
            rows.setdefault(text, place[0])
        else:
            others += isinstance(item, int | float | np.number) and item == item
    forms = {text: _form(text) for text in counts}
    words = [text for text, form in forms.items() if form in _NOT_NUMBERS]
    if 2 * sum(counts[text] for text in words) > counts.total() + others:
        return f"({words[0]!r} in {row_name(rows[words[0]])}). {ENCODE}"
    return _explain([*counts], [*forms.values()], [*counts.values()], [*rows.values()])


def explain_levels(levels: Sequence[Any], codes: np.ndarray) -> str | None:
    """The end of a warning that a factor's levels look like numbers or dates, or None."""
    forms = [_form(level) for level in levels]
    found, is_many = collections.Counter(forms), len(levels) > _MANY_LEVELS
    numeric = len(levels) - found["missing"] - found["word"]
    # Labels such as 007, 1st and 4WD name levels, unless there are very many.
    if numeric < 2 or ((found["code"] or found["suffix"]) and not is_many):
        return None
    if found["number"] == len(levels) == 2 and all(str(x).isdigit() for x in levels):
        return None  # a flag gives the same model either way
    counts = np.bincount(codes, minlength=len(levels))
    words = [i for i, form in enumerate(forms) if form == "word"]
    is_slip = numeric > 2 * len(words) and int(counts[words].sum()) <= max(_RARE * len(codes), 1)
    is_slip = is_slip and not any(_RANGE.fullmatch(str(levels[i])) for i in words)
    if words and not is_slip and not (is_many and numeric > 0.8 * len(levels)):
        return None
    return _explain(levels, forms, counts, np.unique(codes, return_index=True)[1])
