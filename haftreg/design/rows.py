"""A choice of a frame's rows."""

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.frame import Column, Frame


class Rows:
    """Some rows of a frame. Each column is cut down to them once."""

    def __init__(self, frame: Frame, positions: Array | None = None) -> None:
        self.frame, self.positions = frame, positions
        self._columns: dict[str, Column] = {}

    @classmethod
    def where(cls, frame: Frame, keep: Array) -> "Rows":
        return cls(frame, None if keep.all() else np.flatnonzero(keep))

    def __len__(self) -> int:
        return len(self.frame if self.positions is None else self.positions)

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self.frame.column(name).take(self.positions)
        return self._columns[name]

    def in_frame(self, places: Array) -> Array:
        """Turn places among these rows into positions in the frame."""
        return places if self.positions is None else self.positions[places]

    def index(self, mask: Array) -> pd.Index:
        """Return the labels of some of these rows, for a message."""
        return self.frame.table.index[self.in_frame(np.flatnonzero(mask))]
