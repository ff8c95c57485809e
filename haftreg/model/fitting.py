"""From a formula and some rows to a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from haftreg.design.inputs import Inputs
from haftreg.design.matrices import Design, make_design
from haftreg.design.sample import Sample, select_rows
from haftreg.distributions.families import FAMILIES
from haftreg.engine.ecm import has_ecm
from haftreg.engine.fit import Control, Start, fit
from haftreg.errors import (
    ConvergenceWarning,
    FormulaError,
    HaftError,
    check_between,
    check_choice,
    check_whole,
    listing,
    warn,
)
from haftreg.formula.syntax import NO_TERMS, Formula, Terms, update_formula
from haftreg.model.model import Facts, Model, Options, make_problem
from haftreg.model.verdict import cautions, explain


def read_options(
    dist: str,
    t_df: float | None,
    robust: bool,
    method: str,
    max_iter: int | None,
    tol: float | None,
) -> Options:
    """Check the arguments of haft() that need no data."""
    check_choice("dist", dist, FAMILIES)
    check_choice("method", method, ("auto", "ecm"))
    if t_df is not None:
        if not FAMILIES[dist].has_df:
            raise HaftError(f"t_df is for dist='logt' and dist='t', not dist={dist!r}.")
        check_between("t_df", t_df, 0)
    if max_iter is not None:
        check_whole("max_iter", max_iter, 1)
    if tol is not None:
        check_between("tol", tol, 0, 1)
    if not isinstance(robust, bool | np.bool_):
        raise HaftError(f"robust must be True or False, not {robust!r}.")
    control = Control(method, max_iter and int(max_iter), tol and float(tol))
    return Options(dist, t_df and float(t_df), bool(robust), control)


def fit_formula(
    formula: Formula,
    inputs: Inputs,
    namespace: Mapping[str, Any],
    options: Options,
    start: Any = None,
) -> Model:
    """Choose the rows, fit, and warn of anything amiss."""
    formula = formula.with_strata_in_scale()
    if not options.family.has_scale and formula.scale != Terms():
        raise no_scale_part(options)
    sample = select_rows(inputs, formula, namespace, options.family.log)
    return announce(fit_sample(formula, sample, options, start))


def no_scale_part(options: Options) -> FormulaError:
    return FormulaError(
        f"dist={options.dist!r} has no scale part: its scale is fixed at 1. "
        "Leave out the bar and any strata(), or use dist='weibull'."
    )


def lay_out(formula: Formula, options: Options) -> dict[str, Terms]:
    """Return the terms of each part of the model."""
    return {
        "location": formula.location,
        "scale": formula.scale if options.family.has_scale else NO_TERMS,
    }


def fit_sample(formula: Formula, sample: Sample, options: Options, start: Any = None) -> Model:
    """Fit on rows that are already chosen. `start` is a Start, or what the user passed."""
    design = make_design(formula, sample, lay_out(formula, options))
    problem = make_problem(sample, design.fitted(sample), options)
    if options.control.method == "ecm" and not has_ecm(problem):
        what = f"dist={options.dist!r}" if problem.rows.all.entry is None else "delayed entry"
        raise HaftError(
            f"method='ecm' cannot fit {what}. It fits the normal and t families, "
            "without delayed entry. Use method='auto'."
        )
    if start is not None and not isinstance(start, Start):
        start = _read_start(start, design, problem.estimates_df)
    clusters = sample.units if options.robust else sample.clusters
    estimate, failure = fit(problem, options.control, start, clusters)
    reason = failure and " ".join(explain(failure, design.location, design.parts["scale"]))
    return Model(str(formula), design, options, estimate, reason, Facts.of(sample), sample)


def announce(model: Model) -> Model:
    """Give the warnings that a fit calls for."""
    for caution in cautions(model):
        warn(caution)
    if model.failure is not None:
        warn(f"The fit did not converge. {model.failure}", ConvergenceWarning)
    return model


def update(model: Model, text: str, namespace: Mapping[str, Any]) -> Model:
    """Refit with a changed formula, on the same data and with the same options."""
    inputs = model.rows("update()").inputs
    formula = update_formula(model.design.formula, text)
    return fit_formula(formula, inputs, namespace, model.options)


def _read_start(start: Any, design: Design, estimates_df: bool) -> Start:
    """Read starting values by name from another fit's params, or else by position."""
    p, q = len(design.location.names), len(design.parts["scale"].names)
    if isinstance(start, pd.Series) and start.index.nlevels == 2:
        names = [("location", name) for name in design.location.names]
        names += [("scale", name) for name in design.parts["scale"].names] + [
            ("shape", "df")
        ] * estimates_df
        given = start.to_dict()
        unknown = [name for name in given if name not in names]
        if unknown:
            raise HaftError(f"`start` has {listing(unknown)}, which this model lacks.")
        start = [given.get(name, np.nan) for name in names]
    try:
        values = np.array(start, dtype=float)
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.shape != (p + q + estimates_df,) or np.isinf(values[: p + q]).any():
        raise HaftError(
            f"`start` must be another fit's params, or {p + q + estimates_df} finite numbers: "
            f"{p} for the location, then {q} for the scale{', then the df' * estimates_df}."
        )
    df = float(values[-1]) if estimates_df and values[-1] > 0 else None
    return Start(values[:p], values[p : p + q], df, warm=False)
