"""What the data tell of each group's intercept b, as nodes and weights to average over.

By Bayes' rule, the weight of a node is the normal density of b there, times the likelihood of
whatever is known of the group. The caller silences numpy's floating-point warnings.
"""

import math

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from haftreg._types import Array
from haftreg.distributions.families import Intercepts
from haftreg.engine.likelihoods.group_integrals import nodes_around
from haftreg.engine.likelihoods.grouped_rows import GroupedRows, Integrand, Modes, find_modes
from haftreg.engine.likelihoods.random_intercept import RandomInterceptProblem

_FEWEST_NODES, _MOST_NODES = 96, 1024
_NODES_PER_RATIO = 60
"""The nodes must be close beside sigma, over a range of many tau. So they grow as tau / sigma."""

_CELLS_AT_ONCE = 1 << 17
_IMPOSSIBLE = -1e4
"""A log-likelihood that is as good as minus infinity, but can be added and taken away again."""


def given_their_data(problem: RandomInterceptProblem, theta: Array) -> Intercepts:
    """Return a rule for each group given all its rows, and last, one for a group with none."""
    integrand, rows = problem.integrand(theta), problem.at_exit
    tau = math.sqrt(integrand.variance)
    of_no_rows = (0.0, tau, 0.0, 0.0)
    modes = Modes(*map(np.append, find_modes(rows, integrand), of_no_rows))
    b, log_weights = _prior(modes, integrand)
    scores = np.zeros((problem.size, *b.shape))
    scores[-1] = b * b / (2 * integrand.variance)
    for groups, batch in rows.batches(np.arange(len(rows.sizes)), _CELLS_AT_ONCE // b.shape[1]):
        terms = batch.terms(integrand, b[groups])
        log_weights[groups] += batch.adder(np.fmax(terms.loglik, -np.inf))[0]
        for part in terms.parts:
            add = batch.column_adder(problem.bases[part].matrix)
            scores[problem.slices[part], groups] = add(terms.score(part))
    weights = softmax(log_weights, axis=1)
    scores[:, weights == 0] = 0.0
    scores -= (weights * scores).sum(axis=2, keepdims=True)
    from_user = block_diag(*(basis.from_user for basis in problem.bases.values()))
    return Intercepts(b, weights, np.moveaxis(scores, 0, -1) @ from_user)


def given_earlier_rows(problem: RandomInterceptProblem, theta: Array, entry: Array) -> Intercepts:
    """Return a rule for each row, in the caller's order, given its group's rows that entered first.

    If whole groups are truncated, it is also given that every member survived to entry. A group's
    likelihood is the product of its rows' likelihoods under these rules. `entry` is on the scale
    of the linear model, with no offset taken out.
    """
    integrand, rows, shifted = problem.integrand(theta), problem.at_exit, problem.rows.all.entry
    assert shifted is not None
    in_order = entry[problem.rows.order]
    b, prior = _prior(find_modes(rows, integrand), integrand)
    log_weights = prior[rows.codes]
    for groups, batch in rows.batches(np.arange(len(rows.sizes)), _CELLS_AT_ONCE // b.shape[1]):
        own, loglik = batch.places, batch.terms(integrand, b[groups]).loglik
        if problem.at_entry is not None:
            errors = (shifted - integrand.mu)[own, None] - b[groups][batch.codes]
            errors *= np.exp(-integrand.eta[own, None] / 2)
            reached = np.where(np.isneginf(errors), 0.0, problem.family.law().survival(errors)[0])
            log_weights[own] += batch.adder(reached)[0][batch.codes]
            loglik = loglik - reached
        log_weights[own] += _totals_before(batch, in_order[own], np.fmax(loglik, _IMPOSSIBLE))
    back = np.argsort(problem.rows.order)
    nodes, weights = b[rows.codes[back]], softmax(log_weights[back], axis=1)
    return Intercepts(nodes, weights, np.empty((*nodes.shape, 0)), entry)


def _prior(modes: Modes, integrand: Integrand) -> tuple[Array, Array]:
    """Return nodes around each mode, and their log weights under the normal law of b."""
    tau, least_sigma = math.sqrt(integrand.variance), math.exp(integrand.eta.min() / 2)
    count = int(np.clip(_NODES_PER_RATIO * tau / least_sigma, _FEWEST_NODES, _MOST_NODES))
    b, log_weights = nodes_around(modes, tau, count)
    return b, log_weights - b * b / (2 * integrand.variance)


def _totals_before(rows: GroupedRows, entry: Array, values: Array) -> Array:
    """For each row, total the values of its group's rows that entered strictly earlier."""
    order = np.lexsort((entry, rows.codes))
    codes, entry, places = rows.codes[order], entry[order], np.arange(len(order))
    starts_group = np.append(True, codes[1:] != codes[:-1])
    starts_tie = starts_group | np.append(True, entry[1:] != entry[:-1])
    first_of_group, first_of_tie = (
        np.maximum.accumulate(places * x) for x in (starts_group, starts_tie)
    )
    before = np.cumsum(values[order], axis=0) - values[order]
    totals = np.empty(values.shape)
    totals[order] = before[first_of_tie] - before[first_of_group]
    return totals
