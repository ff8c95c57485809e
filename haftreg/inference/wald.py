"""Wald intervals and tests."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from haftreg._types import Array
from haftreg.errors import HaftError, check_between, listing, suggest
from haftreg.formula.formulaic_adapter import linear_constraints
from haftreg.formula.syntax import term_label
from haftreg.inference.outcome import ChiSquaredTest
from haftreg.model.model import Model


def critical_value(level: float, df: float = math.inf) -> float:
    """Return the normal quantile that bounds an interval, or with finite `df` the t quantile."""
    check_between("level", level, 0, 1)
    tail = (1 - level) / 2
    return float(-special.ndtri(tail) if df == math.inf else -special.stdtrit(df, tail))


def wald_columns(
    estimate: Array, se: Array, level: float, df: float = math.inf
) -> dict[str, Array]:
    """Return estimates with their tests against zero and their intervals."""
    reach = critical_value(level, df) * se
    with np.errstate(all="ignore"):
        z = estimate / se
    tail = special.ndtr(-np.abs(z)) if df == math.inf else special.stdtr(df, -np.abs(z))
    return {
        "estimate": estimate,
        "se": se,
        "z": z,
        "p": 2 * tail,
        "lower": estimate - reach,
        "upper": estimate + reach,
    }


def coefficient_table(model: Model, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the parameters.

    A part that takes no terms gets no test, since zero is no hypothesis about it. The interval
    of the degrees of freedom is made on the log scale.
    """
    estimate, logged = model.estimate, model.logged
    se = np.where(model.undefined, np.nan, np.hypot.reduce(estimate.root, axis=1, initial=0.0))
    columns = wald_columns(estimate.vector, se, level, estimate.df_resid)
    columns["estimate"], columns["se"] = model.params, model.standard_errors
    with np.errstate(over="ignore"):
        for end in ("lower", "upper"):
            columns[end][logged] = np.exp(columns[end][logged])
    for part in model.parts.values():
        if not part.takes_terms:
            columns["z"][part.slice] = columns["p"][part.slice] = np.nan
    return pd.DataFrame(columns, index=model.index)


def wald_test(model: Model, hypothesis: Any) -> ChiSquaredTest:
    """Test linear constraints, given in words or as a matrix."""
    words = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(words, list | tuple) and words and all(isinstance(word, str) for word in words):
        matrix, values, text = _read_words(model, ", ".join(words))
    else:
        matrix, values = _read_matrix(hypothesis, len(model.names))
        text = "R params = q"
    model.warn_if_failed()
    return test_constraints(model, matrix, values, text)


def test_constraints(model: Model, matrix: Array, values: Array, text: str) -> ChiSquaredTest:
    """Test matrix @ params = values. A constraint that follows from the others counts once."""
    lost = model.undefined & matrix.any(axis=0)
    if lost.any():
        names = [model.names[j][1] for j in np.flatnonzero(lost)]
        raise HaftError(f"The hypothesis needs {listing(names)}, which has no finite estimate.")
    gap = matrix @ np.where(model.undefined, 0.0, model.params) - values
    root = matrix @ model.root
    if not np.isfinite(root).all():
        return ChiSquaredTest("Wald", text, np.nan, len(matrix))
    size = np.linalg.norm(root, axis=1)
    if not len(size) or not size.all():
        raise HaftError("Each constraint of the hypothesis must involve an estimated coefficient.")
    axes, sizes, _ = np.linalg.svd(root / size[:, None], full_matrices=False)
    kept = sizes > 1e-11
    along = axes[:, kept].T @ (gap / size)
    if not np.allclose(axes[:, kept] @ along, gap / size, atol=1e-6):
        raise HaftError(
            "The constraints contradict each other, or there are too few clusters to test them all."
        )
    return ChiSquaredTest("Wald", text, float(((along / sizes[kept]) ** 2).sum()), int(kept.sum()))


def _read_matrix(hypothesis: Any, n: int) -> tuple[Array, Array]:
    paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
    try:
        matrix = np.atleast_2d(np.array(hypothesis[0] if paired else hypothesis, dtype=float))
        values = np.broadcast_to(np.array(hypothesis[1] if paired else 0, dtype=float), len(matrix))
        if matrix.shape[1:] == (n,) and np.isfinite(matrix).all() and np.isfinite(values).all():
            return matrix, values
    except (TypeError, ValueError):
        pass
    raise HaftError(
        f"The hypothesis must be text such as 'age = 0', a matrix R with {n} columns, "
        "or a pair (R, q) for R @ params = q."
    )


def _columns_by_name(model: Model) -> dict[str, list[int]]:
    """Map each coefficient's or term's name to its parameters. A bare one is its first part's."""
    found: dict[str, dict[str, list[int]]] = {title: {} for title in model.parts}
    undefined = model.undefined
    for title, part in model.parts.items():
        for term, columns in part.term_columns.items():
            estimated = [j for j in columns if not undefined[j]]
            for order in (term, term[::-1]):
                found[title][term_label(order)] = estimated or list(columns)
    for j, (title, name) in enumerate(model.names):
        found[title][name] = [j]
    known = {f"{title}:{name}": js for title in found for name, js in found[title].items()}
    for names in found.values():
        known = names | known
    return known


def _read_words(model: Model, text: str) -> tuple[Array, Array, str]:
    known, n = _columns_by_name(model), len(model.names)
    pattern = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    used: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        used.append(match[1])
        return f" _{len(used) - 1} "

    algebra = re.sub(rf"(?<![\w.:])`?({pattern})`?(?![\w.:\[])", stand_in, text)
    algebra = re.sub(
        r"\d*\.?\d+[eE][+-]?\d+",
        lambda m: np.format_float_positional(float(m[0]), trim="-"),
        algebra,
    )
    stray = re.search(r"(?<![\w.])(?!_\d)[^\W\d][^\s,=]*", algebra)
    if stray or not used:
        word = stray[0] if stray else text
        around = sorted((name for name in known if word in name), key=len)
        hint = f" Did you mean {around[0]!r}?" if word and around else suggest(word, known)
        raise HaftError(f"The model has no coefficient or term {word!r}.{hint}")
    weights, constants = linear_constraints(algebra, [f"_{i}" for i in range(len(used))], text)
    lines, values = [], []
    for weight, constant in zip(weights, constants, strict=True):
        groups = [(known[used[i]], weight[i]) for i in np.flatnonzero(weight)]
        if len(groups) == 1:
            lines += [groups[0][1] * (np.arange(n) == j) for j in groups[0][0]]
            values += [constant] * len(groups[0][0])
        elif all(len(columns) == 1 for columns, _ in groups):
            lines.append(sum((w * (np.arange(n) == js[0]) for js, w in groups), np.zeros(n)))
            values.append(constant)
        else:
            raise HaftError(
                f"In {text!r}, a term with several coefficients must stand alone. "
                "Name single coefficients to compare them."
            )
    parts = dict.fromkeys(model.names[j][0] for name in used for j in known[name])
    said = text if "=" in text else f"{text} = 0"
    return np.array(lines), np.array(values), f"{said} in the {' and '.join(parts)}"
