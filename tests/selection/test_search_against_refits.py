"""A search of a hard problem takes the path that refitting every candidate with haft() takes.

For the full 300 problems, run: python -m tests.selection.test_search_against_refits
"""

import warnings

import pytest

from haftreg import HaftError
from tests.hard_fits import draw
from tests.support import tally


def path_by_refits(case, parts, scope):
    """Return each move, and the AIC at the end."""
    moves, aic = [], case.fit(**parts)[0].aic
    while True:
        tried = {}
        for part, terms in scope.items():
            for term in terms:
                action = "drop" if term in parts[part] else "add"
                changed = parts | {part: sorted(set(parts[part]) ^ {term})}
                fit, _ = case.fit(**changed)
                if fit.converged:
                    tried[action, part, term] = fit.aic, changed
        best = min(tried, key=lambda move: tried[move][0], default=None)
        if best is None or tried[best][0] > aic:
            return moves, aic
        moves.append(best)
        aic, parts = tried[best]


def verdict(seed):
    case = draw(seed, most_rows=1500)
    if case.data.status.sum() < 30:
        return "left out, with under 30 events"
    scope = {"location": [*case.parts["location"], "z"], "scale": ["x", "g", "w"]}
    scope = {part: terms for part, terms in scope.items() if part in case.parts}
    parts = {part: ["x"] if part == "location" else [] for part in scope}
    try:
        start, _ = case.fit(**parts)
    except HaftError:
        return "no fit to start from"
    if not start.converged:
        return "no fit to start from"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        chosen = start.step(**{part: " + ".join(terms) for part, terms in scope.items()})
    if len(chosen.steps) and abs(chosen.aic - chosen.steps["aic"].iloc[-1]) > 2e-3:
        return "returns another fit than it chose"
    moves, aic = path_by_refits(case, parts, scope)
    if moves != list(chosen.steps[["action", "part", "term"]].itertuples(index=False, name=None)):
        return f"another path, to a {'lower' if chosen.aic < aic else 'higher'} AIC"
    return "the same path" if abs(chosen.aic - aic) < 2e-3 else "the same path, to another AIC"


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 8])
def test_the_path_is_that_of_explicit_refits(seed):
    assert verdict(seed) == "the same path"


if __name__ == "__main__":
    tally(verdict, 420)
