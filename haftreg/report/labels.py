"""The user's words for columns and levels."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from haftreg.design.variable import Variable
from haftreg.errors import HaftError, suggest, warn
from haftreg.formula.tokens import quote
from haftreg.report.terms import level_name, name_of

_FORM = (
    "`labels` maps columns and levels to words, as in "
    "{'rx': 'Treatment', 'Obs': 'Observation', ('sex', 1): 'Male'}."
)


def _unspaced(name: str) -> str:
    """Spell a call without spaces, so that I(age/10) labels I(age / 10)."""
    return name.replace(" ", "") if re.fullmatch(r"[\w.]+\(.*\)", name) else name


class Labels:
    """Looks names up in `labels`. One dict can serve several models, so it may hold others."""

    def __init__(self, labels: Any) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise HaftError(f"{_FORM} It cannot be a {type(labels).__name__}.")
        self._words: dict[str | tuple[str, ...], str] = {}
        self._asked: set[str] = set()
        for key, words in (labels or {}).items():
            if isinstance(words, Mapping):
                for level, each in words.items():
                    self._add((key, level), each)
            else:
                self._add(key, words)

    def _add(self, key: Any, words: Any) -> None:
        if not isinstance(words, str) or (isinstance(key, tuple) and len(key) != 2):
            raise HaftError(f"{_FORM} It has {key!r}: {words!r}.")
        name = tuple(map(level_name, key)) if isinstance(key, tuple) else level_name(key)
        self._words[_unspaced(name) if isinstance(name, str) else name] = words

    def of(self, name: str, otherwise: str) -> str:
        self._asked.add(_unspaced(name))
        return self._words.get(_unspaced(name), otherwise)

    def variable(self, variable: Variable) -> str:
        """Label a variable. In an expression each column is labelled, as in log(Dose)."""
        name, columns = name_of(variable), variable.program.columns
        if name in columns:
            written = self.of(name, name)
        else:
            words = {quote(column): self.of(column, quote(column)) for column in columns}
            pattern = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
            written = re.sub(
                rf"(?<![\w.'\"])({pattern})(?![\w.(])", lambda found: words[found[1]], name
            )
        return self.of(variable.program.label, written)

    def level(self, variable: Variable, level: object) -> str:
        name = level_name(level)
        written = self.of(name, name)
        for owner in (name_of(variable), variable.program.label):
            written = self._words.get((owner, name), written)
        return written

    def warn_of_misspelling(self, columns: Collection[str]) -> None:
        """Point out a key that is no column of the data, and is near a name in the table."""
        for key in self._words:
            name = key if isinstance(key, str) else _unspaced(key[0])
            if name not in self._asked and name not in columns:
                hint = suggest(name, self._asked)
                if hint:
                    warn(f"`labels` has {name!r}, which is not in the table.{hint}")
