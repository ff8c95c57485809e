"""Say once what a section of a saved model holds, and check, write and read it by that."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

Section = dict[str, Any]


class Record:
    """A section whose members are the fields of one class.

    Each keyword is a member's name in the file, with its type as `check_type` reads it. `fields`
    has the name of any field that differs from its member's. Null stands for None.
    """

    def __init__(
        self, make: Callable[..., Any], fields: dict[str, str] | None = None, /, **types: Any
    ) -> None:
        self._make, self.types = make, types
        self._fields = {member: member for member in types} | (fields or {})

    def write(self, value: Any) -> Any:
        if value is None:
            return None
        return {member: getattr(value, field) for member, field in self._fields.items()}

    def read(self, section: Section | None, **others: Any) -> Any:
        """Make the class, with any `others` among its fields that the record does not list."""
        if section is None:
            return None
        own = {field: section[member] for member, field in self._fields.items()}
        return self._make(**own, **others)


def check_type(value: Any, expected: Any, where: str) -> None:
    """Refuse a decoded value that is not as `expected` describes it.

    That is a class; None or a text, for itself; a tuple of alternatives; `[each]` for a list;
    `{str: each}` for an object with any keys; or a dict of an object's members.
    """
    if isinstance(expected, tuple):
        for alternative in expected:
            with suppress(ValueError):
                return check_type(value, alternative, where)
    elif isinstance(expected, list) and isinstance(value, list | tuple):
        for i, item in enumerate(value):
            check_type(item, expected[0], f"{where}[{i}]")
        return None
    elif isinstance(expected, dict) and isinstance(value, dict):
        members = dict.fromkeys(value, expected[str]) if str in expected else expected
        for key, member in members.items():
            if key not in value:
                raise ValueError(f"{where}.{key} is missing")
            check_type(value[key], member, f"{where}.{key}")
        return None
    elif _is_a(value, expected):
        return None
    raise ValueError(f"{where} cannot be {value!r:.60}")


def _is_a(value: Any, expected: Any) -> bool:
    if expected is object:  # A label, which is any single value.
        return not isinstance(value, dict | np.ndarray)
    if expected is int:  # Every whole number in the file is a count.
        return type(value) is int and value >= 0
    if expected is float:
        return isinstance(value, int | float) and not isinstance(value, bool)
    if isinstance(expected, type):
        return isinstance(value, expected)
    return type(value) is type(expected) and value == expected
