"""Read linear combinations of the parameters, given in words or as a matrix."""

import re
from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.errors import HaftError, suggest
from haftreg.formula.formulaic_adapter import linear_constraints
from haftreg.formula.syntax import term_label
from haftreg.model.model import Model


class Hypothesis(NamedTuple):
    """The equations matrix @ params = values."""

    matrix: Array
    values: Array
    labels: list[str]
    """What each equation was written as."""
    text: str


def read_hypothesis(model: Model, hypothesis: Any) -> Hypothesis:
    words = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(words, list | tuple) and words and all(isinstance(word, str) for word in words):
        return _read_words(model, ", ".join(words))
    matrix, values = _read_matrix(hypothesis, len(model.names))
    return Hypothesis(matrix, values, [f"R[{i}]" for i in range(len(matrix))], "R params = q")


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
        if part.role.size > 1:
            found[title].update((name, list(js)) for name, js in part.penalized_terms.items())
    for j, (title, name) in enumerate(model.names):
        found[title][name] = [j]
    known = {f"{title}:{name}": js for title in found for name, js in found[title].items()}
    for names in found.values():
        known = names | known
    return known


def _unchained(equation: str) -> list[str]:
    """Read a = b = c as the two equations a = c and b = c."""
    *sides, last = re.split("==?", equation)
    return [f"{side}={last}" for side in sides] if len(sides) > 1 else [equation]


def _read_words(model: Model, text: str) -> Hypothesis:
    known, n = _columns_by_name(model), len(model.names)
    # Spaces inside an expression mean nothing: I(age/10) names I(age / 10).
    spelt = {name.replace(" ", ""): name for name in known if "(" in name}
    patterns = {name: re.escape(name) for name in known}
    patterns.update((name, patterns[name].replace(r"\ ", " ?")) for name in spelt.values())
    pattern = "|".join(patterns[name] for name in sorted(known, key=len, reverse=True))
    used: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        used.append(match[1] if match[1] in known else spelt[match[1].replace(" ", "")])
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
    equations = [each for written in algebra.split(",") for each in _unchained(written)]
    weights, constants = linear_constraints(equations, [f"_{i}" for i in range(len(used))], text)
    written = [
        re.sub(r" _(\d+) ", lambda match: used[int(match[1])], each).strip() for each in equations
    ]
    units, rows, values, labels = np.eye(n), [], [], []
    for weight, constant, label in zip(weights, constants, written, strict=True):
        groups = [(known[used[i]], weight[i]) for i in np.flatnonzero(weight)]
        if all(len(columns) == 1 for columns, _ in groups):
            rows.append(sum((size * units[j] for (j,), size in groups), np.zeros(n)))
            values.append(constant)
            labels.append(label)
        elif len(groups) == 1:
            # A whole term: the equation holds for each of its coefficients.
            ((columns, size),) = groups
            for j in columns:
                rows.append(size * units[j])
                values.append(constant)
                labels.append(f"{label}: {model.names[j][1]}")
        else:
            raise HaftError(
                f"In {text!r}, a term with several coefficients must stand alone. "
                "Name single coefficients to compare them."
            )
    parts = dict.fromkeys(model.names[j][0] for name in used for j in known[name])
    said = text if "=" in text else f"{text} = 0"
    return Hypothesis(
        np.array(rows), np.array(values), labels, f"{said} in the {' and '.join(parts)}"
    )
