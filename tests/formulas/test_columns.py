"""A formula gives the columns that R would, under the names that were released."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest

import splithmc_jax as shmc
from splithmc_jax.models import formula
from splithmc_jax.models.formulas._syntax import _tokens, parse
from tests.formulas.frames import columns, encoded, frame
from tests.support import ROOT

DATA = frame()
RELEASED = json.loads((ROOT / "tests/fixtures/formulas-c819e1c.json").read_text())
SCOPE = {"order": ["r", "p", "q"], "inner": [1.5, 2.0], "pd": pd}
SCOPE["both"] = lambda x: np.column_stack([x, x**2])


@pytest.mark.parametrize("text", RELEASED)
def test_names_and_columns_are_those_of_release_c819e1c(text):
    """The fixture holds each column's first value, and a weighted sum of all its values."""
    right, mix = RELEASED[text], np.cos(np.arange(len(DATA)))
    parsed, (table, factors, offset) = encoded(text, **SCOPE)
    assert (list(table.names), parsed.has_intercept) == (right["names"], right["intercept"])
    found = [table.values[0], mix @ table.values, [] if offset is None else [mix @ offset]]
    expected = [right["first"], right["mixed"], right["offset"] or []]
    for factor, (*labels, mixed) in zip(factors, right["groups"], strict=True):
        levels = [*map(str, factor.levels)]
        assert [factor.name, levels, list(factor.term_names), list(factor.blocks)] == labels
        found.append(mix @ np.c_[factor.index, factor.terms])
        expected.append(mixed)
    np.testing.assert_allclose(np.concatenate(found), np.concatenate(expected), 1e-10, 1e-10)


def random_terms(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return str(rng.choice(["x", "z", "np.log(w)", "a", "b", "c", "d"]))
    first, second = random_terms(rng, depth - 1), random_terms(rng, depth - 1)
    sign = rng.choice([*"+++**::/", "**", "-"])
    if sign == "**":
        return f"({first} + {second} + x) ** 2"
    if sign == "-":
        return f"({first} * {second} + z:x - {rng.choice([*'abx'])})"
    return f"({first} {sign} {second})" if rng.random() < 0.6 else f"{first} {sign} {second}"


def random_formulas(seed, count):
    rng = np.random.default_rng(seed)
    ends = [("", ""), ("", ""), ("0 + ", ""), ("", " - 1")]
    return [random_terms(rng, rng.integers(1, 4)).join(ends[i % 4]) for i in range(count)]


def test_random_formulas_span_what_patsys_do_with_no_column_to_spare():
    data, rank = frame(480), np.linalg.matrix_rank
    for text in random_formulas(0, 200):
        parsed, (table, *_) = encoded(f"y ~ {text}", data)
        ours = np.c_[table.values, np.ones((len(data), int(parsed.has_intercept)))]
        theirs = np.asarray(patsy.dmatrix(text, data))
        assert ours.shape[1] == rank(ours) == rank(theirs) == rank(np.c_[ours, theirs]), text


def test_a_damaged_formula_is_refused_or_read_whole():
    """Whole means that the tree spells every token of the text, in order."""
    rng, outcomes = np.random.default_rng(0), []
    junk = [*"()[]|~,+*:^/%$'`=<&;#\\ ", "||", "%in%", " z ", "2", ".", "−"]
    for text in random_formulas(1, 600):
        text = f"y ~ {text} + (1 + x | g)"
        start = rng.integers(len(text))
        text = text[:start] + rng.choice([*junk, *[""] * 9]) + text[start + rng.integers(2) :]
        try:
            encoded(text)
        except (ValueError, TypeError, shmc.SamplingWarning) as error:
            outcomes.append("formula" in str(error) and "refused")
            continue
        spelt = " ~ ".join(side.spell() for side in parse(text))
        words = [
            [x.text.strip("`").removesuffix("0").rstrip(".") for x in _tokens(t)]
            for t in (text, spelt)
        ]
        assert words[0] == words[1], text
        outcomes.append("read")
    assert min(outcomes.count("refused"), outcomes.count("read")) > 50


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y ~ x ¦z", "operator such as . is missing before 'z'"),
        ("y ~ x¦, z", "',' cannot stand here"),
        ("y ~ log(w)¦) + z", "cannot stand here"),
        ("y ~ log(w + z¦", "is missing"),
        ("y ~ x + ¦", "A term is missing"),
        ("y ~ x ¦~ z", "cannot stand here"),
        ("y ~ x ¦> 0 + z", r"write I\(x > 0 \+ z\)"),
        ("y ~ x + 1 ¦| g", "needs brackets"),
        ("y ~ (x ¦| g | h)", "one bar"),
        ("y ~ x:¦(1 | g)", "cannot stand in an interaction"),
        ("y ~ x:¦offset(z)", "cannot stand in an interaction"),
        ("y ~ x - ¦offset(z)", "cannot be taken away"),
        ("y ~ (offset(z) ¦| g)", "offset cannot vary"),
        ("y ~ (0 ¦| g)", "Nothing varies"),
        ("y ~ ¦2 * x", "2 is no term"),
        ("y ~ x^¦0.5", "whole number"),
        ("y ~ ¦.", "A dot"),
        ("y ~ ¦lgo(w)", "function 'lgo' is unknown"),
        ("y ~ ¦np.lgo(w)", "function 'np.lgo' is unknown"),
        ("y ~ x ¦− z", "'−' is unknown"),
        ("y ~ I(0 < x ¦< 1)", "Join two comparisons"),
        ("y ~ T(a, ¦'q)", "quote is not closed"),
    ],
)
def test_a_fault_is_marked_at_its_place(text, words):
    with pytest.raises(ValueError, match=words) as error:
        encoded(text.replace("¦", ""))
    assert str(error.value).splitlines()[-1] == " " * (4 + text.index("¦")) + "^"


def cube(values):
    return values**3


BIG = DATA.assign(k=DATA.n * 3_000_000, m=DATA.h * 10**12, e=DATA.x > 0)
K, M, X, Z = BIG.k * 1.0, BIG.m * 1.0, BIG.x, BIG.z


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("exp(-x^2)", np.exp(-(X**2))),
        ("I(2^-x^2)", 2 ** -(X**2)),
        ("I(2^3^2 * x)", 512 * X),
        ("I(x - z - 1)", X - Z - 1),
        ("I(x / 2 * z)", X * Z / 2),
        ("I(n^-1)", 1 / DATA.n),
        ("I(h %% 3 + h %/% 3)", DATA.h % 3 + DATA.h // 3),
        ("I(k^3)", K**3),
        ("I(k * m)", K * M),
        ("k:m", K * M),
        ("poly(k, 3, raw=TRUE)", K**3),
        ("np.power(k, 3)", K**3),
        ("np.square(m)", M**2),
        ("cube(k)", K**3),
        ("I(f + e)", 1.0 * BIG.f + BIG.e),
        ("I(f - e)", 1.0 * BIG.f - BIG.e),
        ("np.add(f, e)", 1.0 * BIG.f + BIG.e),
        ("I(x > 0 & z > 0 | !x < 1)", (X > 0) & (Z > 0) | (X >= 1)),
        ("I(a %in% c('p', 'r'))", DATA.a != "q"),
        ("ifelse(x > 0, x, -z)", np.where(X > 0, X, -Z)),
        ("I((x - mean(x)) / sd(x))", (X - X.mean()) / X.std()),
        ("I(x - x.median())", X - X.median()),
    ],
)
def test_arithmetic_is_rs(term, right):
    table = encoded(f"y ~ {term}", BIG, cube=cube)[1].table
    np.testing.assert_allclose(table.values[:, -1], right, 1e-12)


def test_the_left_side_is_arithmetic():
    model, same = formula("y - 2 * z ~ x", DATA), formula("y ~ x", DATA.assign(y=DATA.y - 2 * Z))
    assert model(same.initial_position) == same(same.initial_position)


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("a + b %in% a", "a + b:a"),
        ("x %in% (a + b)", "x:a:b"),
        ("a:b + b:a + x:x", "a:b + x"),
        ("a * b - b:a", "a + b"),
        ("as.factor(n)", "C(n)"),
        ("(x + z - 1 | g)", "(0 + x + z | g)"),
        ("(x + 0 | g)", "(0 + x | g)"),
        ("(x + z || g)", "(1 | g) + (0 + x | g) + (0 + z | g)"),
        ("(1 | g) + (1 | g/b)", "(1 | g) + (1 | g:b)"),
    ],
)
def test_two_spellings_give_one_model(text, same):
    found = [encoded(f"y ~ {x}")[1] for x in (text, same)]
    parts = [(x.table.values, [(f.name, f.blocks, f.terms) for f in x.factors]) for x in found]
    np.testing.assert_equal(*parts)


def test_margins_are_encoded_first_wherever_they_are_written():
    assert encoded("y ~ a:b + b + a")[1].table.names == (
        "a[q]:b[v]",
        "a[r]:b[v]",
        "b[v]",
        "a[q]",
        "a[r]",
    )


def test_deep_interactions_and_hundreds_of_terms():
    bits = pd.DataFrame({f"v{i}": np.where(np.arange(256) >> i & 1, "on", "off") for i in range(8)})
    values = encoded("y ~ " + ":".join(bits), bits.assign(y=0))[1].table.values
    assert values.shape[1] == np.linalg.matrix_rank(np.c_[values, np.ones(256)]) - 1 == 255
    wide = pd.DataFrame(np.eye(1200)).add_prefix("x")
    assert encoded("y ~ " + " + ".join(wide), wide.assign(y=0))[1].table.names == tuple(wide)


def test_names_that_would_collide_keep_their_brackets():
    names = encoded("y ~ I((x + z) * w) + I(x + z * w)")[1].table.names
    assert names == ("I((x + z) * w)", "I(x + z * w)")


def test_a_function_meets_the_whole_column_once():
    sizes = []

    def counted(values):
        sizes.append(len(values))
        return values**2

    model = formula("y ~ counted(n) * a + (counted(n) | g)", DATA)
    assert sizes.count(len(DATA)) == 1
    np.testing.assert_allclose(columns(formula("y ~ counted(n)", DATA), DATA)[:, 0], DATA.n**2)
    assert model.coef_names[0] == "counted(n)"


@pytest.mark.parametrize(
    ("call", "right"),
    [
        ("pmax(0, x, z)", DATA[["x", "z"]].max(axis=1).clip(lower=0)),
        ("pmin(x, z, w, 0.5)", DATA[["x", "z", "w"]].min(axis=1).clip(upper=0.5)),
        ("log(w, 2)", np.log2(DATA.w)),
        ("log(w, base=10)", np.log10(DATA.w)),
        ("round(x, digits=1)", DATA.x.round(1)),
        ("I(x / max(z, 0, w))", DATA.x / DATA.w.max()),
        ("ifelse(test=f, yes=x, no=0)", DATA.x * DATA.f),
        ("factor(b, c('v', 'u'))", DATA.b == "u"),
    ],
)
def test_a_function_takes_the_arguments_of_r(call, right):
    np.testing.assert_allclose(encoded(f"y ~ {call}")[1].table.values[:, 0], right * 1.0)


@pytest.mark.parametrize(
    "call", ["abs(x, z)", "exp(x, z)", "mean(x, 0)", "scale(x, 1, 2)", "np.maximum(0, x, z)"]
)
def test_or_it_refuses_them_by_its_own_name(call):
    with pytest.raises(TypeError, match=f" {call.partition('(')[0]} takes "):
        encoded(f"y ~ {call}")
