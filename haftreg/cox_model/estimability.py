"""Which coefficients of a Cox model the data determine."""

import numpy as np

from haftreg._types import Array
from haftreg.design.sample import Sample
from haftreg.engine.observations import EXACT
from haftreg.errors import listing

FLAT = 1e4
"""How many times the variance of a well-determined direction marks a divergent one."""


def centre_in_strata(column: Array, strata: Array) -> Array:
    """Take out what the baseline hazards absorb. A column that they absorb whole becomes zero."""
    means = np.bincount(strata, column) / np.bincount(strata)
    rest = column - means[strata]
    if np.abs(rest).max() <= 1e-12 * np.abs(column).max():
        return np.zeros(len(column))
    return rest


def event_share(sample: Sample) -> float:
    return float(np.mean(sample.times.kind == EXACT))


def divergence(names: list[str], covariance: Array, gram: Array, share: float) -> str | None:
    """Look for a direction in which the partial likelihood has gone flat, and put it in words.

    `gram` is X' diag(w) X of the centred columns, and `share` the share of rows with an event.
    A well-determined fit has an information near share * gram, so the eigenvalues of
    share * covariance @ gram are near 1.
    """
    size = np.sqrt(gram.diagonal())
    sizes = np.outer(size, size)
    if not np.isfinite(covariance * sizes).all():
        return "Its covariance is not finite."
    values, vectors = np.linalg.eig(share * (covariance * sizes) @ (gram / sizes))
    direction = np.abs(vectors[:, np.abs(values) > FLAT]).sum(axis=1)
    if not direction.any():
        return None
    leading = [name for name, x in zip(names, direction, strict=True) if x > 0.02 * direction.max()]
    return (
        f"There is no finite estimate for {listing(leading)}: "
        "the partial likelihood is flat or still rising there."
    )
