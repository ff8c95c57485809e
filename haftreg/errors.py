"""The package's errors and warnings, and the wording that their messages share."""

import difflib
import math
import numbers
import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep


class HaftError(ValueError):
    """The base of every error that haftreg raises for bad input."""


class FormulaError(HaftError):
    """A formula cannot be read or evaluated."""


class DataError(HaftError):
    """The data cannot be used as they are."""


class DataWarning(UserWarning):
    """The data were used, but something in them needs a look."""


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite maximum."""


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest frame outside the package, and its distance from the caller."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


_held: ContextVar[list[Warning] | None] = ContextVar("held_warnings", default=None)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's line, however deep in the package the call is."""
    held = _held.get()
    if held is None:
        warnings.warn(message, category, stacklevel=user_frame()[1] + 1)
    else:
        held.append(category(message))


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect the package's own warnings in a list, in place of giving them.

    This affects the calling thread alone. `warnings.catch_warnings` changes the filters of the
    whole process, and two threads that overlap in it leave them changed for good.
    """
    held: list[Warning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn_once_each(held: list[Warning], most: int | None = None) -> None:
    """Give some held warnings, without those that repeat, and no more than `most` of them."""
    distinct = {str(each): type(each) for each in held}
    for message in list(distinct)[:most]:
        warn(message, distinct[message])


_swapping_filters = threading.RLock()


@contextmanager
def foreign_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect another library's warnings. That takes the process's filters, a thread at a time."""
    with _swapping_filters, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def listing(items: Iterable[Any], limit: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    values = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(f"{v:.10g}" if isinstance(v, float) else repr(v) for v in values[:limit])
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def count(number: int, noun: str) -> str:
    """Write a count with its noun: '1 row', '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def name_rows(labels: Any) -> str:
    """Count some rows and give the first of their labels."""
    more = ", ..." if len(labels) > 5 else ""
    return f"{count(len(labels), 'row')} (index {listing(labels[:5])}{more})"


def suggest(name: str, known: Iterable[str]) -> str:
    """Offer the known name nearest to a misspelt one, if any is near."""
    folded = {option.strip().casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.6)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def check_choice(argument: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse an argument that is none of its choices."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise HaftError(
            f"{argument}={value!r} is not one of {listing(options, 20)}."
            + suggest(str(value), options)
        )


def check_flag(argument: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise HaftError(f"{argument} must be True or False, not {value!r:.60}.")


def check_between(argument: str, value: Any, low: float, high: float = math.inf) -> None:
    """Refuse an argument that is not a number strictly between two bounds."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise HaftError(f"{argument} must be a finite number {span}, not {value!r}.")


def check_whole(argument: str, value: Any, least: int) -> None:
    """Refuse an argument that is not a whole number, or is too small."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise HaftError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def require_convergence(purpose: str, failure: str | None) -> None:
    """Refuse a fit that has a `failure`, which says why its estimate is no finite maximum."""
    if failure is not None:
        raise HaftError(f"{purpose} needs a fit that converged. {failure}")


def warn_of_failure(failure: str | None) -> None:
    if failure is not None:
        warn(f"This comes from a fit that did not converge. {failure}", ConvergenceWarning)
