"""From a formula and some rows to a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from haftreg.data.inputs import Inputs, read_inputs
from haftreg.design.matrices import make_design
from haftreg.design.sample import Sample, select_rows
from haftreg.engine.fitting.maximize import Start
from haftreg.errors import ConvergenceWarning, HaftError, listing, suggest, warn
from haftreg.formula.syntax import Formula, update_formula
from haftreg.model.arrays import ModelArrays
from haftreg.model.combinations import check_model
from haftreg.model.few_units import resting_on_few_clusters
from haftreg.model.model import Model
from haftreg.model.options import Options
from haftreg.model.parts import ModelPart, describe_parts, lay_out
from haftreg.model.paths import check_paths
from haftreg.model.pieces import choose_truncation, unjoined_pieces
from haftreg.model.sample_summary import SampleSummary
from haftreg.model.verdict import (
    cautions,
    explain,
    heavy_ties,
    near_collapse,
    one_readout,
    short_follow_up,
)

_ROW_OPTIONS = {
    # Each argument of haft() that concerns the rows, with the members of Inputs that hold it.
    "weights": ("weights", "weights_name"),
    "subset": ("subset",),
    "cluster": ("cluster", "cluster_name"),
    "missing": ("missing",),
    "id": ("id", "id_name"),
}


def fit_formula(
    formula: Formula,
    inputs: Inputs,
    namespace: Mapping[str, Any],
    options: Options,
    start: Any = None,
) -> Model:
    """Choose the rows and fit. The caller announces the result."""
    formula = formula.with_strata_in_scale()
    check_model(formula, options, inputs)
    sample = select_rows(inputs, formula, namespace, options.family.log)
    if sample.has_penalized_terms:
        check_model(formula, options, inputs, penalized=True)
    return fit_sample(formula, sample, options, start)


def fit_sample(formula: Formula, sample: Sample, options: Options, start: Any = None) -> Model:
    """Fit on rows that are already chosen. `start` is what the user passed."""
    family = options.family
    design = make_design(formula, sample, lay_out(formula, family))
    parts = describe_parts(design, family)
    check_paths(sample, formula)
    options, findings = choose_truncation(sample, options)
    if start is not None and not isinstance(start, Start):
        start = _read_start(start, parts)
    matrices = design.fitted(sample)
    estimate, failure = ModelArrays(sample.cases, matrices, options).fit(start)

    findings += unjoined_pieces(sample, matrices)
    reason = None
    if failure is None:
        findings += short_follow_up(sample, matrices, family, estimate)
        findings += near_collapse(design, matrices, estimate, len(sample))
        findings += heavy_ties(sample, family)
        findings += resting_on_few_clusters(sample, matrices, parts, estimate, options.reml)
    else:
        reason = one_readout(sample, design) or " ".join(explain(failure, parts))
    summary = SampleSummary.of(sample)
    return Model(
        str(formula),
        design,
        options,
        estimate,
        reason,
        summary,
        sample,
        findings=tuple(findings),
    )


def announce(model: Model) -> Model:
    """Give the warnings that a fit calls for."""
    for caution in cautions(model):
        warn(caution)
    if model.failure is not None:
        warn(f"The fit did not converge. {model.failure}", ConvergenceWarning)
    return model


def update(
    model: Model, text: str | None, namespace: Mapping[str, Any], changes: Mapping[str, Any]
) -> Model:
    """Refit on the same data, with a changed formula and changed arguments of haft()."""
    inputs, formula = model.rows("update()").inputs, model.design.formula
    of_fit = model.options.arguments
    known = [*of_fit, *_ROW_OPTIONS, "start"]
    for name in changes:
        if name not in known:
            raise HaftError(
                f"update() has no option {name!r}. It takes a formula and {listing(known, 20)}. "
                f"For other data, call haft().{suggest(name, known)}"
            )
    if text is not None:
        formula = update_formula(formula, text, inputs.frame.names)
    options = model.options.changed(**{k: v for k, v in changes.items() if k in of_fit})
    of_rows = {name: value for name, value in changes.items() if name in _ROW_OPTIONS}
    if of_rows:
        read = read_inputs(inputs.frame.table, **of_rows)
        members = [member for name in of_rows for member in _ROW_OPTIONS[name]]
        changed = replace(inputs, **{member: getattr(read, member) for member in members})
        # A search fixed its rows among those that the old arguments gave it, by whole subjects.
        regrouped = "id" in of_rows and inputs.id is not None
        if regrouped or (changed.admitted & ~inputs.admitted).any():
            changed = replace(changed, complete=None, gaps={})
        inputs = changed
    refit = fit_formula(formula, inputs, namespace, options, changes.get("start"))
    # With the same terms, it is still true that a search chose them.
    history, old = model.search_history, model.design.formula
    if history is None or (formula.parts, formula.group) != (old.parts, old.group):
        return refit
    plans = tuple(
        plan._replace(start=replace(plan.start, response=formula.response))
        for plan in history.plans
    )
    return replace(refit, search_history=replace(history, plans=plans))


def _read_start(start: Any, parts: Mapping[str, ModelPart]) -> Start:
    """Read starting values by name from another fit's params, or else by position."""
    names = [(title, name) for title, part in parts.items() for name in part.names]
    if isinstance(start, pd.Series) and start.index.nlevels == 2:
        given = start.to_dict()
        unknown = [name for name in given if name not in names]
        if unknown:
            raise HaftError(f"`start` has {listing(unknown)}, which this model lacks.")
        start = [given.get(name, np.nan) for name in names]
    try:
        values = np.array(start, dtype=float)
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.shape != (len(names),) or np.isinf(values[: parts["scale"].slice.stop]).any():
        sizes = ", then ".join(
            f"{len(part.names)} for the {title}" for title, part in parts.items()
        )
        raise HaftError(
            f"`start` must be another fit's params, or {len(names)} finite numbers: {sizes}."
        )
    coefficients = {}
    for title, part in parts.items():
        own = values[part.slice]
        if not part.role.logged:
            if title in ("location", "scale") or not np.isnan(own).all():
                coefficients[title] = own
        elif (own > 0).all():
            coefficients[title] = np.log(np.minimum(own, 100.0))
    return Start(coefficients, warm=False)
