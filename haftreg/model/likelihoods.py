"""Choose the likelihood of a sample, and hand its arrays to the engine."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from haftreg._types import Array
from haftreg.design.matrices import Matrices
from haftreg.design.sample import Sample
from haftreg.distributions.families import Family
from haftreg.distributions.laws import NORMAL
from haftreg.engine.likelihoods.accumulated import AccumulatedProblem, Pieces
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.likelihoods.random_intercept import RandomInterceptProblem
from haftreg.engine.observations import Observations
from haftreg.errors import DataError
from haftreg.model.paths import Paths


def make_observations(sample: Sample, family: Family, offsets: Mapping[str, Array]) -> Observations:
    return replace(sample.times.observations(family), weights=sample.weights, offsets=offsets)


def make_problem(sample: Sample, matrices: Matrices, family: Family) -> Problem:
    if sample.subjects is not None:
        return _of_paths(Paths.of(sample), matrices, family)
    observations = make_observations(sample, family, matrices.offsets)
    problem = Problem.of(observations, matrices.columns, family)
    if sample.groups is None:
        return problem
    if family.base is NORMAL and sample.groups.max() + 1 == len(sample):
        raise DataError(
            "Every group of the random intercept has one row, so a normal intercept cannot be told "
            "from a normal error. Check the grouping column, or leave the intercept out."
        )
    return RandomInterceptProblem.from_groups(problem, sample.groups)


def _of_paths(paths: Paths, matrices: Matrices, family: Family) -> Problem:
    first = paths.first_rows
    offsets = {part: x[first] for part, x in matrices.offsets.items() if part != "location"}
    subjects = make_observations(paths.as_rows(), family, offsets)
    offset = matrices.offsets.get("location", np.zeros(len(paths.order)))
    pieces = Pieces(paths.order, paths.shares, offset[paths.order], paths.edges)
    return AccumulatedProblem.from_paths(subjects, pieces, matrices.columns, family)
