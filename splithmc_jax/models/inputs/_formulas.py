"""Turn a formula and a frame into columns, with the parser and the encodings of `formulae`.

Its group terms would hold a dense column for every group. So only the terms left of each bar go
through it, and the groups are numbered here.
"""

import contextlib
import copy
import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._support import checks
from ..._support.extras import require
from ._factors import Factor
from ._frames import listed
from ._tables import Table, check_finite, declared_levels

_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
_PROPORTIONS = ("p", "prop", "proportion")  # formulae's ways to write successes and trials


class Counted:
    """An outcome that is written as successes and trials."""

    def __init__(self, successes: Any, trials: Any) -> None:
        self.successes, self.trials = successes, trials


def _cbind(successes: Any, failures: Any) -> Counted:
    return Counted(successes, successes + failures)


def _environment(text: str, scope: Mapping[str, Any]) -> Any:
    """What the formula may call: the caller's own names, then R's usual ones and formulae's."""
    from formulae.categorical import ENCODINGS
    from formulae.environment import Environment
    from formulae.transforms import TRANSFORMS

    words = set(re.findall(r"\w+", text))
    usual = {name: getattr(np, name) for name in _FUNCTIONS} | {"np": np, "cbind": _cbind}
    usual |= {"factor": TRANSFORMS["C"]} | dict.fromkeys(_PROPORTIONS, Counted)
    own = {name: x for name, x in scope.items() if name not in usual or callable(x)}
    own = {name: x for name, x in own.items() if name not in TRANSFORMS | ENCODINGS}
    names = TRANSFORMS | ENCODINGS | usual | own
    return Environment([{name: names[name] for name in words & set(names)}])


def _bars(node: Any) -> Iterator[Any]:
    """Each `terms | groups` in a parsed formula."""
    if getattr(getattr(node, "operator", None), "kind", None) == "PIPE":
        yield node
        return
    for name in ("left", "right", "expression"):
        if (child := getattr(node, name, None)) is not None:
            yield from _bars(child)


def _evaluate(component: Any, frame: Any, environment: Any) -> Any:
    if hasattr(component, "call"):
        return component.call.eval(frame, environment)
    return frame[component.name]


class _Columns:
    """Terms that are encoded together. Once fitted, they remember their levels and transforms."""

    def __init__(self, terms: list[Any]) -> None:
        # formulae shares a variable between terms, though each may need another encoding of it.
        self.terms = [copy.deepcopy(term) for term in terms]
        self.has_intercept = any(term.kind == "intercept" for term in terms)

    def fit(self, frame: Any, environment: Any) -> None:
        from formulae.terms import Model

        model = Model(*self.terms)
        for component in model.common_components:
            if not hasattr(component, "call"):
                _check_column(component.name, frame[component.name])
        model.eval(frame, environment)
        self.offsets = [term for term in model.common_terms if term.kind == "offset"]
        self.terms = [x for x in model.common_terms if x.kind not in ("offset", "intercept")]
        self.names = tuple(label for term in self.terms for label in term.labels)
        for term in self.terms:  # a model need not hold on to the fitted rows' columns
            term.data = None
            for component in term.components:
                component.value = None

    def context_bound(self, frame: Any) -> list[str]:
        """The columns in which a row depends on the other rows, as in x − mean(x)."""
        if not any(hasattr(part, "call") for term in self.terms for part in term.components):
            return []
        whole, names = self.table(frame, "data").values, set()
        for row in (0, len(frame) - 1):
            # One row has no spread, and need not hold the level that a call asks for.
            with np.errstate(all="ignore"), contextlib.suppress(ValueError):
                alone = np.column_stack([x.eval_new_data(frame[row : row + 1]) for x in self.terms])
                is_same = np.isclose(alone[0], whole[row], rtol=1e-6, atol=1e-9 * whole.std(0))
                names |= set(np.compress(~is_same, self.names).tolist())
        return sorted(names)

    def table(self, frame: Any, name: str) -> Table:
        from formulae import config

        policy, config["EVAL_UNSEEN_CATEGORIES"] = config["EVAL_UNSEEN_CATEGORIES"], "error"
        try:
            parts = [term.eval_new_data(frame) for term in self.terms]
        finally:
            config["EVAL_UNSEEN_CATEGORIES"] = policy
        values = np.column_stack([np.zeros((len(frame), 0)), *parts]).astype(float, copy=False)
        table = Table(values, self.names)
        check_finite(table, name)
        return table

    def check_kinds(self, frame: Any, name: str) -> None:
        """New rows must have numbers where the fitted ones did, and only their levels."""
        for part in (x for term in self.terms for x in term.components if not hasattr(x, "call")):
            column = frame[part.name]
            if part.kind == "numeric" and column.dtype.kind not in "biuf":
                raise TypeError(f"Column {part.name!r} of {name} must hold numbers, as in the fit.")
            if part.kind == "categoric" and (new := set(column.unique()) - set(part.levels)):
                raise ValueError(
                    f"Column {part.name!r} of {name} has {listed(sorted(new, key=str))}, which the "
                    f"fit has not seen. Its levels are {listed(part.levels)}."
                )


def _check_column(name: str, column: Any) -> None:
    if (levels := declared_levels(column)) is None and column.dtype.kind not in "biuf":
        raise TypeError(
            f"Column {name!r} holds {column.dtype}. Convert it to numbers, such as days."
        )
    if levels is not None and len(levels) < 2:
        raise ValueError(f"Column {name!r} has only one level, {levels[0]!r}. Leave it out.")
    advice = (
        f"It has {len(levels or ()):,} levels: write (1 | {name}) to make it a grouping factor."
    )
    checks.fits_in_memory(f"Encoding {name!r}", 32 * len(column) * len(levels or ()), advice)


@dataclasses.dataclass
class _Grouped:
    """All that a formula says of one grouping factor. Each bar gives one set of columns."""

    components: list[Any]
    sets: list[_Columns]
    keys: Any = None  # a pandas MultiIndex of the fitted groups


class Formula:
    """A parsed formula. `fit` learns the encodings, which `covariates` and `factors` then apply."""

    def __init__(self, text: str, scope: Mapping[str, Any]) -> None:
        require("formulae", "formula", "models.formula")
        from formulae.parser import Parser
        from formulae.resolver import Resolver
        from formulae.scanner import Scanner

        if not isinstance(text, str) or "~" not in text:
            raise ValueError(f'A formula is text such as "y ~ x + (1 | g)", not {text!r}.')
        if "||" in text:
            raise ValueError("Write (x || g) as (1 | g) + (0 + x | g), for uncorrelated effects.")
        self.text, self._environment = text, _environment(text, scope)
        try:
            tree = Parser(Scanner(text if "`" in text else text.replace("^", "**")).scan()).parse()
            model, bars = Resolver(tree).resolve(), [Resolver(x).resolve() for x in _bars(tree)]
            (self._outcome,) = model.response.term.components
        except Exception as error:  # the parser and the resolver raise many kinds
            raise ValueError(f"Cannot read the formula {text!r}: {error}") from None
        self._common = _Columns(model.common_terms)
        self._grouped: dict[str, _Grouped] = {}
        for bar in bars:
            terms = getattr(bar, "group_terms", [bar])
            for name, factor in {term.factor.name: term.factor for term in terms}.items():
                own = _Columns([term.expr for term in terms if term.factor.name == name])
                self._grouped.setdefault(name, _Grouped(factor.components, [])).sets.append(own)
        self._sets = sets = [
            self._common,
            *(x for group in self._grouped.values() for x in group.sets),
        ]
        self._covariates = [
            x for own in sets for t in own.terms for x in getattr(t, "components", ())
        ]
        self._groups = [x for group in self._grouped.values() for x in group.components]

    @property
    def has_intercept(self) -> bool:
        return self._common.has_intercept

    @property
    def has_groups(self) -> bool:
        return bool(self._grouped)

    @property
    def outcome_name(self) -> str:
        """As it is written, or the successes' column. ArviZ allows no slash in a name."""
        call = getattr(self._outcome, "call", None)
        is_counted = getattr(call, "callee", None) in ("cbind", *_PROPORTIONS)
        name = str(call.args[0]) if call and is_counted else self._outcome.name
        return "y" if "/" in name else name

    @property
    def plain_covariates(self) -> set[str]:
        return {part.name for part in self._covariates if not hasattr(part, "call")}

    def find_columns(self, data: Any) -> list[str]:
        """The names that the fitted frame must have. Within a call, a name may be the caller's own.

        That is settled once, so a variable of the caller's never stands in for a column later.
        """
        found: dict[bool, list[str]] = {True: [], False: []}
        for part in [self._outcome, *self._covariates, *self._groups]:
            for name in sorted(filter(None, part.var_names)):
                own = self._environment.namespace.get(name) if hasattr(part, "call") else None
                if name in data.columns or own is None or np.size(own) == len(data) > 1:
                    found[part is self._outcome].append(name)
        self.outcome_columns, self.term_columns = set(found[True]), found[False]
        return list(dict.fromkeys(found[True] + found[False]))

    def outcome(self, frame: Any) -> Any:
        values = _evaluate(self._outcome, frame, self._environment)
        if (event := getattr(self._outcome, "reference", None)) is None:
            return values
        if not (values == event).any():
            raise ValueError(f"No row has {self._outcome.name} = {event!r}.")
        return values == event

    @property
    def trial_columns(self) -> set[str]:
        """Those that `trials` reads, if the outcome is written as counts."""
        callee = getattr(getattr(self._outcome, "call", None), "callee", None)
        if callee in _PROPORTIONS:
            part = copy.deepcopy(self._outcome)
            part.call.args = part.call.args[1:]
            return self.outcome_columns & part.var_names
        return self.outcome_columns if callee == "cbind" else set()

    def trials(self, frame: Any) -> Any:
        if self._outcome.call.callee in _PROPORTIONS:
            return self._outcome.call.args[1].eval(frame, self._environment)
        return self.outcome(frame).trials

    def fit(self, frame: Any) -> None:
        self._common.fit(frame, self._environment)
        for name, group in self._grouped.items():
            for own in group.sets:
                own.fit(frame, self._environment)
                if own.offsets:
                    raise ValueError(
                        f"An offset cannot vary with {name!r}. Move it out of the bar."
                    )
            group.keys = self._keys(group, frame).unique().sort_values()
        self.context_bound = [name for own in self._sets for name in own.context_bound(frame)]

    def _keys(self, group: _Grouped, frame: Any) -> Any:
        import pandas

        parts = [_evaluate(part, frame, self._environment) for part in group.components]
        return pandas.MultiIndex.from_arrays(
            [x.data if hasattr(x, "contrast") else x for x in parts]
        )

    def covariates(self, frame: Any, name: str) -> tuple[Table, np.ndarray | None]:
        """The columns of the coefficients, and the sum of the offsets."""
        self._common.check_kinds(frame, name)
        offsets = [np.ravel(term.eval_new_data(frame)) for term in self._common.offsets]
        return self._common.table(frame, name), np.sum(offsets, axis=0) if offsets else None

    def factors(self, frame: Any, name: str) -> list[Factor]:
        return [self._factor(label, frame, name) for label in self._grouped]

    def _factor(self, label: str, frame: Any, name: str) -> Factor:
        group = self._grouped[label]
        names, columns, blocks = [], [], []
        for own in group.sets:
            own.check_kinds(frame, name)
            names += ["Intercept"] * own.has_intercept + list(own.names)
            columns += [np.ones(len(frame))] * own.has_intercept + [own.table(frame, name).values]
            blocks.append(own.has_intercept + len(own.names))
        for term in (term for term in names if names.count(term) > 1):
            raise ValueError(
                f"The formula lets {term!r} vary with {label!r} twice. A bar has an intercept "
                "unless it starts with 0, as in (0 + x | g)."
            )
        keys = self._keys(group, frame)
        index = group.keys.get_indexer(keys)
        if (is_new := index < 0).any():
            _refuse_retyped(label, keys[is_new], group.keys)
            index[is_new] = len(group.keys) + keys[is_new].factorize()[0]
        levels = [key[0] if len(key) == 1 else ":".join(map(str, key)) for key in group.keys]
        terms = np.column_stack(columns)
        return Factor(label, tuple(levels), tuple(names), tuple(blocks), index, terms)


def _refuse_retyped(label: str, new: Any, known: Any) -> None:
    """A known group in another spelling, such as "308" for 308, must not pass for a new one."""

    def spelling(key: tuple[Any, ...]) -> tuple[str, ...]:
        return tuple("".join(str(part).split()).casefold().removesuffix(".0") for part in key)

    spellings = {spelling(key): key for key in known}
    for key in (key for key in new.unique() if spelling(key) in spellings):
        raise ValueError(
            f"The group {listed(key)} of {label!r} is new, but looks like the fitted group "
            f"{listed(spellings[spelling(key)])}. Spell it the same, or give it another name."
        )
