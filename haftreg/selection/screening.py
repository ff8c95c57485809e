"""Bound what each change to a model could gain, so that a search refits only the likely ones."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.design.variable import MOST_COEFFICIENTS, TooWideError
from haftreg.engine.maximize import Maximum
from haftreg.engine.neighbours import Neighbours
from haftreg.engine.problem import Problem
from haftreg.engine.starts import FEW_EVENTS_PER_PARAMETER, has_ample_events, is_regular
from haftreg.selection.columns import BuiltPart, ColumnStore
from haftreg.selection.scope import Change, is_hierarchical

_NUMBERS_AT_ONCE = 1 << 21


class Bound(NamedTuple):
    """The most that a change adds to the log-likelihood, and what it adds to the parameters."""

    llf: float
    n_params: int


def bounds(
    found: Maximum, parts: Mapping[str, BuiltPart], changes: list[Change], store: ColumnStore
) -> dict[Change, Bound]:
    """Bound the changes that are sure to have a fit. The caller silences numpy."""
    problem, point = found.problem, found.climb.point
    if not _is_nearly_quadratic(problem):
        return {}
    neighbours, coefficients = (
        Neighbours(problem, point.theta, point.information),
        found.coefficients,
    )
    screened = [name for name, built in parts.items() if is_hierarchical(built.part.terms)]
    room = min(problem.rows.n, MOST_COEFFICIENTS) - problem.size
    if not has_ample_events(problem):
        screened = [name for name in screened if name != "scale"]
    result = {}
    additions: dict[tuple[str, int], dict[Change, Array]] = defaultdict(dict)
    for change in (change for change in changes if change.part in screened):
        try:
            blocks = store.of_term(change.term)
        except TooWideError:
            continue
        numbers = [j for block in blocks for j in block.numbers]
        if change.action == "drop":
            places = [parts[change.part].numbers.index(j) for j in numbers]
            loss = neighbours.least_lost(change.part, places, coefficients[change.part])
            result[change] = Bound(-loss, -len(numbers))
        elif len(numbers) <= room:
            columns = np.concatenate([block.columns.values for block in blocks])
            additions[change.part, len(numbers)][change] = columns

    # Additions of one width are worked out together.
    for (part, width), sets in additions.items():
        stride = max(1, _NUMBERS_AT_ONCE // (width * problem.rows.n))
        for start in range(0, len(sets), stride):
            some = list(sets)[start : start + stride]
            gains = neighbours.most_gained(part, np.array([sets[change] for change in some]))
            for change, gain in zip(some, gains, strict=True):
                result[change] = Bound(gain, width)
    return {change: bound for change, bound in result.items() if np.isfinite(bound.llf)}


def _is_nearly_quadratic(problem: Problem) -> bool:
    """The bounds hold for log-concave rows, whose curvature changes slowly, and many events."""
    if not is_regular(problem) or any(basis.aliased for basis in problem.bases.values()):
        return False
    return problem.rows.n_events >= FEW_EVENTS_PER_PARAMETER * problem.size
