"""Each row's score in a Cox model with Efron's ties, for sandwich errors.

lifelines' own sandwich errors differ from R's with ties, and by far more with delayed entry.
"""

import numpy as np

from haftreg._types import Array
from haftreg.design.response import Times
from haftreg.engine.observations import EXACT


def row_scores(X: Array, beta: Array, times: Times, weights: Array) -> Array:
    """Return the weighted scores of one stratum, whose X has a row per subject."""
    dead = np.flatnonzero(times.kind == EXACT)
    if not len(dead):
        return np.zeros(X.shape)
    dead = dead[np.argsort(times.time[dead], kind="stable")]
    moments, first, tie, ties = np.unique(times.time[dead], True, True, True)
    risk = np.exp(X @ beta - (X @ beta).max())
    mass = (weights * risk)[:, None] * np.column_stack([np.ones(len(X)), X])

    # A row is at risk at the moments numbered from `start` up to, but not including, `stop`.
    entry = np.full(len(X), -np.inf) if times.entry is None else times.entry
    start, stop = (np.searchsorted(moments, at, side="right") for at in (entry, times.time))
    changes = np.zeros((len(moments) + 1, mass.shape[1]))
    np.add.at(changes, stop, mass)
    np.subtract.at(changes, start, mass)
    at_risk = np.cumsum(changes[::-1], axis=0)[-2::-1]

    # Of d tied deaths, the kth faces a risk set that has lost the share k / d of each.
    def by_moment(values: Array) -> Array:
        return np.add.reduceat(values, first)

    lost = ((np.arange(len(dead)) - first[tie]) / ties[tie])[:, None]
    faced = at_risk[tie] - lost * by_moment(mass[dead])[tie]
    means = faced / faced[:, :1]
    hazards = means / faced[:, :1] * (by_moment(weights[dead]) / ties)[tie, None]
    running = np.vstack([np.zeros(mass.shape[1]), np.cumsum(by_moment(hazards), axis=0)])
    exposure = running[stop] - running[start]
    exposure[dead] -= by_moment(lost * hazards)[tie]
    scores = risk[:, None] * (exposure[:, 1:] - X * exposure[:, :1])
    scores[dead] += X[dead] - (by_moment(means[:, 1:]) / ties[:, None])[tie]
    return weights[:, None] * scores
