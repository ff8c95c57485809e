"""Code new rows exactly as the fitted ones were coded."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.frame import LABELS, Frame
from haftreg.design.matrices import Design, Matrices
from haftreg.design.variable import incomplete, places
from haftreg.errors import DataError, listing, suggest


class Coded(NamedTuple):
    """New data: every row's label, the positions of the complete rows, and their columns."""

    labels: pd.Index
    complete: Array
    matrices: Matrices


def code(design: Design, frame: Frame) -> Coded:
    """Build each part's columns for the complete rows of a frame."""
    absent = [name for name in design.columns if name not in frame.names]
    if absent:
        spare = [name for name in frame.names if name not in design.columns]
        raise DataError(
            f"The new data lack {listing(absent, 20)}, which the model needs."
            + suggest(absent[0], spare)
        )
    variables = design.variables
    keep = np.ones(len(frame), dtype=bool)
    for variable in variables.values():
        for name in variable.program.columns:
            gaps = frame.column(name).missing
            if gaps is not None and name not in variable.program.lenient:
                keep &= ~gaps
    for variable in variables.values():
        if variable.program.lenient and keep.any():
            keep[keep] = ~incomplete(
                variable.program, frame, np.flatnonzero(keep), variable.state, False
            )
    complete = np.flatnonzero(keep)
    if not len(complete):
        nothing = {name: [np.empty(0)] * len(part.names) for name, part in design.parts.items()}
        return Coded(frame.table.index, complete, Matrices(nothing, {}))
    rows = None if keep.all() else complete
    for name, known in design.labels.items():
        column = frame.column(name).take(rows)
        if known is not None:
            places(name, column.labels()[0], known)
        elif column.kind in LABELS and not _only_as_factor(design, name):
            raise DataError(
                f"{name!r} held numbers in the fit, but has the labels "
                f"{listing(column.labels()[0])} in the new data."
            )
    values = {source: variable.apply(frame, rows) for source, variable in variables.items()}
    return Coded(frame.table.index, complete, design.matrices(values.__getitem__, len(complete)))


def _only_as_factor(design: Design, name: str) -> bool:
    """Say whether a column enters through factors alone, which check their own levels."""
    users = (v for v in design.variables.values() if name in v.program.columns)
    return all(variable.levels is not None for variable in users)
