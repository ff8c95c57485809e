"""The edges of the formula's grammar: the manual's limits, and where each error points."""

import pytest

from haftreg import FormulaError
from haftreg.formula.expression import parse_expression, source_of
from haftreg.formula.syntax import Terms, split_formula


def expanded(terms):
    return str(split_formula(f"y ~ {terms}").sides["location"].terms(Terms))


@pytest.mark.parametrize(
    ("write", "most", "limit"),
    [
        (lambda n: "(" * n + "x" + ")" * n, 50, "limit of 50"),
        (lambda n: f"I(x %in% 1:{n})", 100_000, "at most 100,000"),
        (lambda n: f"I(x %in% {n}:1)", 100_000, "at most 100,000"),
    ],
)
def test_both_sides_of_a_limit(write, most, limit):
    assert "x" in expanded(write(most))
    with pytest.raises(FormulaError, match=limit):
        expanded(write(most + 1))


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("a - 1", "0 + a"),
        ("a - 0", "a"),
        ("0 + a + 1", "a"),
        ("-1 + a", "0 + a"),
        ("a + + b", "a + b"),
        ("a + -b", "a"),
        ("a / b", "a + a:b"),
        ("(a + b) / c", "a + b + a:b:c"),
        ("b %in% a", "b:a"),
        ("a + b %in% a", "a + a:b"),
        ("(a + b)^1", "a + b"),
        ("(a + b + c)^3 - (a + b + c)^2", "a:b:c"),
        ("a:b + b:a + c", "c + a:b"),
        ("(a > 0 | b > 0)", "I(a > 0 or b > 0)"),
        ("(is.na(a) | b)", "I(is.na(a) or b)"),
        ("log(a).clip(0)", "log(a).clip(0)"),
        ("`a` + `b c` + `TRUE`", "a + `b c` + `TRUE`"),
        ("stats::poly(a, 2L)", "poly(a, 2)"),
        ("strata(a, b) + c", "c + strata(a, b)"),
    ],
)
def test_terms(terms, same):
    assert expanded(terms) == same


@pytest.mark.parametrize(
    ("formula", "rest", "cause"),
    [
        ("y ~ a || b", "|| b", "at most one bar"),
        ("y ~ a ~ b", "~ b", "only one '~'"),
        ("y ~ a | b | scale ~ c", "scale ~ c", "given twice"),
        ("y ~ a | location ~ c", "location ~ c", "The parts are 'scale', 'shape', 'cure'"),
        ("y ~ a | b + (1 | g)", "| g)", "added to the location"),
        ("y ~ a +", "", "A term is missing here"),
        ("y ~ a + * b", "* b", r"missing before '\*'"),
        ("y ~ a b", "b", r"such as '\+' is missing"),
        ("y ~ log(a) .b", ".b", r"such as '\+' is missing"),
        ("y ~ a > 1", "> 1", r"Put a test in I\(\)"),
        ("y ~ a %% 2", "%% 2", r"Put arithmetic in I\(\)"),
        ("y ~ a^0", "0", "positive whole number"),
        ("y ~ a^1.5", "1.5", "positive whole number"),
        ("y ~ a^2^2", "2^2", "positive whole number"),
        ("y ~ (a + 1)", "1)", "lone 0 or 1"),
        ("y ~ 1:a", "1:a", "lone 0 or 1"),
        ("y ~ I(g == 'a)", "'a)", "quote is never closed"),
        ("y ~ d$a", "$a", "no meaning"),
        ("y ~ log(a]", "]", "closes nothing"),
        ("y ~ log(a) + exp(b", "(b", "never closed"),
        ("y ~ rms::rcs(a)", "rms::rcs(a)", "package rms is not here"),
        ("y ~ a +\n\tb c\n + d", "c", r"such as '\+' is missing"),
        ("y ~ " + "a + " * 50 + "b c", "c", r"such as '\+' is missing"),
        ("y ~ f(a, k=1, k=2)", ")", "names an argument twice"),
        ("y ~ f(a b)", "b)", "b cannot stand here"),
        ("y ~ f(a not b)", "b)", "b cannot stand here"),
        ("y ~ f(a[,])", ",])", ", cannot stand here"),
        ("y ~ f(a, {1: 2, 3})", "})", "A key has no value"),
        ("y ~ f(a, 1:2.5)", ":2.5)", "two whole numbers"),
        (r"y ~ f(a, '\x')", r"'\x')", "backslash"),
        ("y + ~ a", "", "ends too soon"),
    ],
)
def test_the_caret_is_under_the_fault(formula, rest, cause):
    with pytest.raises(FormulaError, match=cause) as caught:
        split_formula(formula)
    _, shown, caret = str(caught.value).split("\n")
    assert shown[caret.index("^") :] == rest


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("a + b + -b", r"R ignores a term after '\+ -'"),
        ("a:strata(g)", "cannot be part of an interaction"),
        ("offset()", "needs one variable"),
        ("offset(a, b)", "needs one variable"),
        ("strata(a, sep='.')", "no keywords"),
        ("I(" + "-" * 3000 + "a)", "limit of 250"),
    ],
    ids=lambda text: text[:20],
)
def test_terms_that_are_refused(terms, cause):
    with pytest.raises(FormulaError, match=cause):
        expanded(terms)


def test_a_formula_is_text():
    with pytest.raises(FormulaError, match=r"must be text.*not list"):
        split_formula(["y", "x"])


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("a ** 2", "a^2"),
        ("(a | b) | c", "(a or b) or c"),
        ("a & b & c", "a and b and c"),
        ("a + b %in% c", "a + (b in c)"),
        ("f(a, na.rm=TRUE, b=NULL, c=FALSE)", "f(a, na_rm=True, b=None, c=False)"),
        ("Q('a b') + .5 + 1e2", "`a b` + 0.5 + 100.0"),
    ],
)
def test_an_expression_has_one_spelling(text, source):
    assert source_of(parse_expression(text)) == source
    assert source_of(parse_expression(source)) == source
