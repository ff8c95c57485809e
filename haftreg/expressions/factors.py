"""The functions of a formula that make labels, or make numbers of them."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import CATEGORY, DATE, TEXT, Column, plain, recode
from haftreg.data.labels import match, unseen_levels
from haftreg.errors import count, listing
from haftreg.expressions.calls import (
    ArgumentError,
    Call,
    Unseen,
    a_column,
    as_list,
    as_single,
    is_na,
)
from haftreg.expressions.operators import is_date

_MOST_CELLS = 10_000


class Contrasted(NamedTuple):
    """A factor with the contrasts that C() was given."""

    values: Column
    contrasts: Any


def factor(
    call: Call, x: Any, levels: Any = None, labels: Any = None, *, ordered: bool | None = None
) -> Column:
    seen, codes = a_column(x).labels()
    if levels is None:
        order = list(call.state.setdefault("levels", seen))
    else:
        order = [plain(level) for level in as_list(levels) if not is_na(level)]
        if len(set(order)) < len(order):
            raise ArgumentError("it lists a level twice")
    codes = _among_levels(call, seen, codes, order)
    if labels is not None:
        names = [plain(label) for label in as_list(labels)]
        if len(names) != len(order):
            raise ArgumentError(f"it has {len(order)} levels but {count(len(names), 'label')}")
        order = list(dict.fromkeys(names))
        codes = recode(codes, match(names, order))
    return Column.of_codes(codes, order, ordered=x.ordered if ordered is None else bool(ordered))


def _among_levels(call: Call, seen: list[Any], codes: Array, levels: list[Any]) -> Array:
    """Recode by some levels. Other labels are missing, as in R, but new data may bring none."""
    if seen == levels:
        return codes
    places = match(seen, levels)
    others = [label for label, place in zip(seen, places, strict=True) if place < 0]
    if others and call.learning:
        call.state["left_out"] = others
        call.findings.cautions.append(
            f"{call.source} is missing where the value is {listing(others)}, "
            f"which is not among its levels, {listing(levels, 20)}."
        )
    unseen = [label for label in others if label not in call.state.get("left_out", ())]
    if unseen:
        rows = recode(codes, match(seen, unseen)) >= 0
        call.findings.unseen.append(Unseen(rows, unseen_levels(call.source, unseen, levels)))
    return recode(codes, places)


def contrasted(call: Call, x: Any, contrasts: Any = None, *, levels: Any = None) -> Any:
    """Apply C()."""
    values = factor(call, x, levels)
    return values if contrasts is None else Contrasted(values, contrasts)


def relevel(call: Call, x: Any, ref: Any) -> Column:
    seen, codes = a_column(x).levels()
    levels = list(call.state.setdefault("levels", seen))
    if "first" not in call.state:
        used = x.labels()[0]
        named = [level for level in used if str(level) == str(plain(ref))]
        placed = [level for i, level in enumerate(levels, 1) if i == ref]
        if not named and not placed:
            raise ArgumentError(f"{ref!r} is not among its levels, {listing(used, 20)}")
        if named and placed and named != placed:
            raise ArgumentError(
                f"R reads ref={ref} as a position. Name the level in quotes: '{ref}'"
            )
        call.state["first"] = (named or placed)[0]
    order = sorted(levels, key=lambda level: level != call.state["first"])
    return Column.of_codes(_among_levels(call, seen, codes, order), order)


def interaction(call: Call, *factors: Any, drop: bool = False, lex_order: bool = False) -> Column:
    """Cross some factors. As in R, the first varies fastest, and a gap in any is a gap."""
    given = [a_column(each).levels() for each in factors]
    if not given:
        raise ArgumentError("it needs the factors to cross")
    levels = call.state.setdefault("levels", [seen for seen, _ in given])
    codes = np.array(
        [
            _among_levels(call, seen, own_codes, list(order))
            for (seen, own_codes), order in zip(given, levels, strict=True)
        ]
    )
    complete = ~(codes < 0).any(axis=0)
    sizes = [len(each) for each in levels]
    order: Literal["C", "F"] = "C" if lex_order else "F"
    places = np.full(codes.shape[1], -1)
    if not complete.any():
        return Column.of_codes(places, [])
    places[complete] = np.ravel_multi_index(tuple(codes[:, complete]), sizes, order=order)
    if drop or math.prod(sizes) > _MOST_CELLS:
        cells, places[complete] = np.unique(places[complete], return_inverse=True)
    else:
        cells = np.arange(math.prod(sizes))
    names = [
        ", ".join(str(own[i]) for own, i in zip(levels, cell, strict=True))
        for cell in zip(*np.unravel_index(cells, sizes, order=order), strict=True)
    ]
    if len(set(names)) < len(names):
        raise ArgumentError("two of its cells would have one name. Take the commas from the labels")
    return Column.of_codes(places, names)


def cut(
    call: Call,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    ordered_result: bool = True,
) -> Column:
    """Put numbers in R's intervals, which have pandas' names."""
    values = a_column(x).values if is_date(x) else call.findings.floats(a_column(x))
    if len(as_list(breaks)) == 1:
        if "breaks" not in call.state:
            call.state["breaks"] = _even_breaks(values, as_list(breaks)[0], right=right)
        breaks = call.state["breaks"]
    if is_date(x):
        ends = pd.to_datetime(as_list(breaks))
    else:
        ends = pd.Index([call.findings.floats(end) for end in as_list(breaks)])
    ends = ends.dropna().sort_values()
    if len(ends) < 2 or not ends.is_unique:
        raise ArgumentError(f"its breaks must be two or more different values, not {listing(ends)}")
    edges = ends
    if x.single:
        edges, values = as_single(ends), as_single(values)
    codes = edges.searchsorted(values, side="left" if right else "right") - 1
    if include_lowest and right:
        codes[values == edges[0]] = 0
    elif include_lowest:
        codes[values == edges[-1]] = len(ends) - 2
    codes[codes == len(ends) - 1] = -1
    if x.missing is not None:
        codes[x.missing] = -1
    if labels is False:
        return Column.of_floats(np.where(codes < 0, np.nan, codes + 1.0))
    if labels is None:
        names = _interval_names(ends, include_lowest=bool(include_lowest), right=bool(right))
    else:
        names = [plain(label) for label in as_list(labels)]
    if len(names) != len(ends) - 1:
        raise ArgumentError(f"it has {len(ends) - 1} intervals but {count(len(names), 'label')}")
    levels = list(dict.fromkeys(names))
    return Column.of_codes(recode(codes, match(names, levels)), levels, ordered=ordered_result)


def _even_breaks(values: Any, n_intervals: Any, *, right: bool) -> list[Any]:
    """Divide the range evenly, and move the open end out by a thousandth of it."""
    if n_intervals < 2:
        raise ArgumentError("it needs two or more breaks, or a number of intervals from 2")
    if n_intervals > _MOST_CELLS:
        raise ArgumentError(f"it asks for more intervals than the limit of {_MOST_CELLS:,}")
    return pd.cut(values, int(n_intervals), right=right, retbins=True)[1].tolist()


def _interval_names(ends: pd.Index, *, include_lowest: bool, right: bool) -> list[str]:
    binned = pd.cut(ends, ends, right=right, include_lowest=include_lowest and right)
    names = [str(interval) for interval in binned.categories]
    if include_lowest and not right:
        names[-1] = names[-1].removesuffix(")") + "]"
    return names


def as_numeric(call: Call, x: Any) -> Any:
    """Convert to numbers. As in R, a factor gives the places of its levels, from 1."""
    if is_date(x):
        raise ArgumentError(f"it holds {DATE}. Subtract another date first, which gives days")
    if not isinstance(x, Column):
        return np.float64(call.findings.floats(x))
    if x.kind == CATEGORY and call.learning:
        call.state["levels"] = x.levels()[0]
    if "levels" in call.state:
        seen, codes = x.labels()
        codes = _among_levels(call, seen, codes, list(call.state["levels"]))
        return Column.of_floats(np.where(codes < 0, np.nan, codes + 1.0))
    if x.kind not in (TEXT, CATEGORY):
        return Column.of_floats(call.findings.floats(x), single=x.single)
    texts, codes = x.labels()
    odd = [text for text in texts if not _is_number(text)]
    if odd:
        raise ArgumentError(f"these are not numbers: {listing(odd)}. Set them to NaN, or mend them")
    return Column.of_floats(np.array([*map(float, texts), np.nan])[codes])


def _is_number(text: Any) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def as_integer(call: Call, x: Any) -> Any:
    numbers = as_numeric(call, x)
    return call.findings.computed(np.trunc(call.findings.floats(numbers)), [numbers])


def as_character(call: Call, x: Any) -> Any:
    if not isinstance(x, Column):
        return x if is_na(x) else str(plain(x))
    labels, codes = x.labels()
    return Column.of_text(codes, [str(label) for label in labels])
