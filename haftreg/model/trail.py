"""The record of a stepwise search."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd


class Move(NamedTuple):
    """One step of a search, with the criteria after it."""

    action: str
    part: str
    term: str
    n_params: int
    aic: float
    aic_log: float
    bic: float


@dataclass(frozen=True)
class Trail:
    """The record of a search: its moves, and each skipped candidate's part, term and reason."""

    moves: tuple[Move, ...] = ()
    skipped: tuple[tuple[str, str, str], ...] = ()

    def moves_frame(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.moves), columns=list(Move._fields))

    def skipped_frame(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.skipped), columns=["part", "term", "reason"])
