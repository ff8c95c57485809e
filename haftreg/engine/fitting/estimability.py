"""Whether a finite estimate exists, and which columns are at fault when none does."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from haftreg._types import Array
from haftreg.engine.basis import Basis, is_well_conditioned
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.observations import LEFT
from haftreg.numerics.linear_algebra import weighted_gram
from haftreg.numerics.newton import OptimizationResult, Point, Stop

_FLAT = 1e8
"""The rows' summed variances, of mu in sigmas and of eta, are near the number of coefficients
when the data determine the fit, and above 1e10 at the end of iterations towards infinity."""

_LARGEST_PROGRAM = 5_000


class Cause(Enum):
    SEPARATION = auto()
    SCALE_TO_ZERO = auto()
    SCALE_TO_INFINITY = auto()
    RUNAWAY_SHAPE = auto()
    FLAT = auto()
    ITERATIONS = auto()
    STALLED = auto()
    SHORT_OF_MAXIMUM = auto()
    BELOW_SIMPLER = auto()
    NO_CORRECTION = auto()
    QUADRATURE = auto()
    NO_SMOOTHING = auto()
    COLLAPSE_UNDER_PENALTY = auto()


class Failure(NamedTuple):
    """Why a fit is no finite maximum, and the columns of each part that take part."""

    cause: Cause
    columns: Mapping[str, tuple[int, ...]] = {}


def find_separation(problem: Problem) -> Failure | None:
    """Look for a direction of beta that moves censored rows only, each away from its bound."""
    basis, rows = problem.bases["location"], problem.rows
    if rows.n_bounded == rows.n or is_well_conditioned(basis.bounded_gram, rows.n):
        return None
    values, vectors = np.linalg.eigh(basis.bounded_gram)
    free = vectors[:, values < 1e-13 * rows.n * len(values)]
    side = np.where(rows.all.kind[rows.n_bounded :] == LEFT, -1.0, 1.0)
    moves = free.T @ basis.matrix[:, rows.n_bounded :] * side
    moves = moves[:, np.abs(moves).max(axis=0, initial=0.0) > 1e-7].T
    # A program too large to be quick is left out: the iterations then find the flat direction.
    if not 0 < len(moves) <= _LARGEST_PROGRAM:
        return None
    direction = _one_sided(moves / np.linalg.norm(moves, axis=1, keepdims=True))
    if direction is None:
        return None
    return Failure(Cause.SEPARATION, {"location": _leading(basis, free @ direction)})


def _one_sided(moves: Array) -> Array | None:
    """Find d with moves @ d >= 0, and not all zero."""
    guess = np.linalg.lstsq(moves, np.ones(len(moves)), rcond=1e-9)[0]
    moved = moves @ guess
    if moved.min() > -1e-9 and moved.max() > 1e-6:
        return guess
    if moves.shape[1] == 1:
        return None
    from scipy.optimize import linprog

    found = linprog(-moves.sum(axis=0), A_ub=-moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    return found.x if found.success and found.fun < -1e-5 else None


def diagnose(problem: Problem, result: OptimizationResult) -> Failure | None:
    """Say why the end of a result is no finite maximum, or return None if it is one."""
    point = result.point
    if result.factor is not None and not _is_flat(problem, point, result.factor):
        return None
    scale = problem.bases["scale"]
    log_sigma = problem.predictor("scale", point.theta) / 2 - np.log(problem.rows.spread)
    if result.stop is Stop.RUNAWAY:
        size = np.abs(problem.predictor("shape", point.theta))
        return Failure(Cause.RUNAWAY_SHAPE, {"shape": _beyond(problem.bases["shape"], size)})
    if len(scale.matrix) and (result.stop is Stop.COLLAPSED or log_sigma.min() < -13):
        return Failure(Cause.SCALE_TO_ZERO, {"scale": _beyond(scale, -log_sigma)})
    if len(scale.matrix) and log_sigma.max() > 13:
        return Failure(Cause.SCALE_TO_INFINITY, {"scale": _beyond(scale, log_sigma)})
    direction = _flat_direction(problem, point)
    if direction is None:
        return Failure(Cause.ITERATIONS if result.stop is Stop.ITERATIONS else Cause.STALLED)
    moves = {}
    for part, basis in problem.bases.items():
        move = np.abs(direction[problem.slices[part]] @ basis.matrix)
        if part == "location":
            move *= np.exp(-log_sigma) / problem.rows.spread  # In each row's sigmas.
        moves[part] = move.max()
    columns = {
        part: _leading(basis, direction[problem.slices[part]])
        for part, basis in problem.bases.items()
        if moves[part] > 0.01 * max(moves.values())
    }
    return Failure(Cause.FLAT, columns)


def _full_information(problem: Problem, point: Point) -> Array:
    """Return roughly what the information would be if no row were censored."""
    blocks = []
    for part, basis in problem.bases.items():
        if part == "location":
            precision = np.exp(-problem.predictor("scale", point.theta))
            blocks.append(weighted_gram(basis.matrix, precision))
        elif part in problem.parts_with_limits:
            blocks.append(np.array([[1e-3]]))  # Near its limit it is flat, and rightly so.
        else:
            blocks.append(basis.gram)
    return block_diag(*blocks) + np.diag(problem.penalty_diagonal)


def _is_flat(problem: Problem, point: Point, factor: Array) -> bool:
    if not len(factor):
        return False
    root = lapack.dtrtri(factor, lower=True)[0]
    variances = (root * root).sum(axis=0)
    variances[problem.slices["location"]] *= point.precision**2
    size = sum(variances[cut].sum() * (cut.stop - cut.start) for cut in problem.slices.values())
    if size * problem.rows.n < _FLAT:  # A bound that spares most fits a pass over the rows.
        return False
    return not ((root @ _full_information(problem, point)) * root).sum() < _FLAT


def _flat_direction(problem: Problem, point: Point) -> Array | None:
    """Find the direction in which the likelihood is least curved, if it is nearly flat."""
    full = _full_information(problem, point)
    if not np.isfinite(full).all() or not np.isfinite(point.information).all():
        return None
    sizes, axes = np.linalg.eigh(full)
    whiten = axes / np.sqrt(np.maximum(sizes, 1e-15 * sizes.max()))
    values, vectors = np.linalg.eigh(whiten.T @ point.information @ whiten)
    flat = np.abs(values) < 100 / _FLAT
    return whiten @ vectors[:, flat].sum(axis=1) if flat.any() else None


def _beyond(basis: Basis, size: Array) -> tuple[int, ...]:
    """Name the columns that set the rows with an extreme predictor apart."""
    excess = np.where(size > size.max() / 2, size, 0.0)
    return _leading(basis, np.linalg.lstsq(basis.gram, basis.matrix @ excess, rcond=None)[0])


def _leading(basis: Basis, direction: Array) -> tuple[int, ...]:
    """Name the user's columns that do most of the moving in a direction."""
    sizes = np.abs(basis.to_user @ direction * basis.spread)
    return tuple(np.flatnonzero(sizes > 0.02 * sizes.max(initial=0.0)).tolist())
