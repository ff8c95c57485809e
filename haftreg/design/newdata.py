"""Code new rows exactly as the fitted ones were coded."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.frame import LABELS, Frame, either, gaps_in
from haftreg.design.matrices import Design, Matrices
from haftreg.design.rows import Rows
from haftreg.design.variable import places
from haftreg.errors import DataError, listing, suggest


class Coded(NamedTuple):
    """New data: every row's label, the positions of the complete rows, and their columns."""

    labels: pd.Index
    complete: Array
    matrices: Matrices


def code(design: Design, frame: Frame) -> Coded:
    """Build each part's columns for the rows of a frame in which every term has a value."""
    absent = [name for name in design.columns if name not in frame.names]
    if absent:
        spare = [name for name in frame.names if name not in design.columns]
        raise DataError(
            f"The new data lack {listing(absent, 20)}, which the model needs."
            + suggest(absent[0], spare)
        )
    variables = design.variables
    required = {name for variable in variables.values() for name in variable.program.required}
    gaps = gaps_in(frame.column(name) for name in required)
    rows = Rows(frame) if gaps is None else Rows.where(frame, ~gaps)
    readings = {}
    if len(rows):
        _check_kinds(design, rows)
        readings = {source: variable.read(rows) for source, variable in variables.items()}
        gaps = either(reading.gaps() for reading in readings.values())
        if gaps is not None:
            rows = Rows(frame, rows.in_frame(np.flatnonzero(~gaps)))
    complete = rows.in_frame(np.arange(len(rows)))
    labels = frame.table.index.copy()  # A result's index can be renamed in place.
    if not len(complete):
        nothing = {name: [np.empty(0)] * len(part.names) for name, part in design.parts.items()}
        return Coded(labels, complete, Matrices(nothing, {}))
    for name, known in design.labels.items():
        if known is not None:
            places(name, rows.column(name).labels()[0], known)
    values = {
        source: variable.values(readings[source].narrowed(rows))
        for source, variable in variables.items()
    }
    return Coded(labels, complete, design.matrices(values.__getitem__, len(complete)))


def _check_kinds(design: Design, rows: Rows) -> None:
    """Refuse labels in place of numbers, and the reverse, before any term stumbles on them."""
    for name, known in design.labels.items():
        column = rows.column(name)
        if known is not None:
            if column.kind not in LABELS and all(isinstance(label, str) for label in known):
                places(name, column.labels()[0], known)
        elif column.kind in LABELS:
            labels = column.labels()[0]
            if labels and not _only_as_factor(design, name):
                raise DataError(
                    f"{name!r} held numbers in the fit, but has the labels {listing(labels)} "
                    "in the new data."
                )


def _only_as_factor(design: Design, name: str) -> bool:
    """Say whether a column enters through factors alone, which check their own levels."""
    users = (v for v in design.variables.values() if name in v.program.columns)
    return all(variable.levels is not None for variable in users)
