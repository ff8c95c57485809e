"""Choose the likelihood of a sample, and hand its arrays to the engine."""

from collections.abc import Mapping
from dataclasses import replace

from haftreg._types import Array
from haftreg.design.matrices import Matrices
from haftreg.design.sample import Sample
from haftreg.distributions.families import Family
from haftreg.engine.observations import Observations
from haftreg.engine.problem import Problem


def make_observations(sample: Sample, family: Family, offsets: Mapping[str, Array]) -> Observations:
    return replace(sample.times.observations(family), weights=sample.weights, offsets=offsets)


def has_independent_rows(sample: Sample) -> bool:
    return sample.groups is None and sample.subjects is None


def make_problem(sample: Sample, matrices: Matrices, family: Family) -> Problem:
    return Problem.of(make_observations(sample, family, matrices.offsets), matrices.columns, family)
