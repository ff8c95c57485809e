"""The survival of one subject whose covariates change along a given path."""

from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.frame import Frame
from haftreg.design.matrices import Matrices
from haftreg.errors import DataError, listing, suggest
from haftreg.model.model import Model
from haftreg.prediction.individual import survival_of
from haftreg.prediction.subjects import Subjects, read_subjects, read_times


def predict_path(model: Model, path: Any, times: Any, start: str, level: float) -> pd.DataFrame:
    model.require("predict_path()")
    at = read_times(model, times)
    model.warn_if_doubtful(from_zero=True)
    starts, pieces = _read_path(model, path, start)

    # The time spent in each piece, by each asked time. The first piece reaches back to zero.
    begins, ends = np.append(0.0, starts[1:]), np.append(starts[1:], np.inf)
    spent = np.clip(at[:, None], begins, ends) - begins
    spent[at == 0, 0] = 1.0

    # By the time t, the subject is as old as one with the constant location m = log(t / U(t)).
    mu = pieces.predictors["location"]
    used = spent * np.exp(mu.min() - mu)
    m = mu.min() + np.log(spent.sum(axis=1) / used.sum(axis=1))
    weights = used / used.sum(axis=1, keepdims=True)
    columns = {
        part: [weights @ column for column in own] for part, own in pieces.matrices.columns.items()
    }
    predictors = {part: np.full(len(at), x[0]) for part, x in pieces.predictors.items()}
    predictors["location"] = m
    moments = Subjects(
        pd.RangeIndex(len(at)), np.arange(len(at)), Matrices(columns, {}), predictors, pieces.roots
    )
    survival = survival_of(model, moments, at[:, None], None, level)._asdict()
    return pd.DataFrame({"time": at, **{name: x[:, 0] for name, x in survival.items()}})


def _read_path(model: Model, path: Any, start: str) -> tuple[Array, Subjects]:
    """Return the times at which the pieces start, in order, and the pieces."""
    frame = Frame.of(path, copy=False)
    if start not in frame.names:
        raise DataError(
            f"The path has no column {start!r}, for the time from which each row holds. "
            f"Name it with start=.{suggest(str(start), frame.names)}"
        )
    starts = read_times(model, frame.raw(start), start)
    order = np.argsort(starts)
    if not np.diff(starts[order]).all():
        raise DataError(
            f"Two rows of the path have the same {start!r}. A path is the rows of one subject."
        )
    pieces = read_subjects(model, frame.table.iloc[order])
    if len(pieces.complete) < len(starts):
        raise DataError("Some rows of the path have missing values, or cannot be predicted.")
    changing = [
        part for part, x in pieces.predictors.items() if part != "location" and (x != x[0]).any()
    ]
    if changing:
        raise DataError(
            f"The path changes the covariates of {listing(changing)}. "
            "Only the location's covariates may change."
        )
    return starts[order], pieces
