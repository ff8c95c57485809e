"""Pool the fits to several imputations of one data set, by Rubin's rules."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from haftreg._types import Array
from haftreg.data.frame import Frame
from haftreg.design.matrices import code
from haftreg.design.variable import Variable
from haftreg.engine.pooling import Pooling
from haftreg.errors import HaftError, listing
from haftreg.expressions.transforms import SHIFT
from haftreg.inference.family import family_p_value
from haftreg.model.model import Model
from haftreg.model.verdict import SELECTED
from haftreg.numerics.linear_algebra import triangular_factor
from haftreg.selection.refitting import with_estimate
from haftreg.storage.codec import encode
from haftreg.storage.designs import write_variable

_CENTRING = {"constraints", "mean", SHIFT}
"""What a natural spline learns only in order to centre its columns."""


def pool(models: Sequence[Model]) -> Model:
    _check_fits(models)
    first, m = models[0], len(models)
    vectors, roots = zip(*(_on_columns_of(first, model) for model in models), strict=True)
    if all(np.array_equal(vectors[0], vector, equal_nan=True) for vector in vectors):
        raise HaftError("These fits are all the same, so their data were not imputed differently.")
    vector, defined = np.mean(vectors, axis=0), ~first.undefined
    deviations = np.zeros((len(vector), m))
    deviations[defined] = (np.array(vectors)[:, defined] - vector[defined]).T

    # T = U + (1 + 1 / m) B
    between = deviations * math.sqrt((1 + 1 / m) / (m - 1))
    root = triangular_factor(np.hstack([np.hstack(roots) / math.sqrt(m), between]).T).T
    summary = first.sample_summary
    n = summary.nobs if first.is_sandwich else summary.total_weight or summary.nobs
    df_complete = max(n - first.estimate.n_params, 1)
    if first.estimate.satterthwaite is not None:  # Groups or clusters are few, whatever the rows.
        df_complete = float(np.mean([model.estimate.df_resid for model in models]))
    pooling = Pooling(m, df_complete, between)
    df = pooling.df(pooling.share_between(np.eye(len(vector)), root))
    estimate = replace(
        first.estimate.with_vector(vector),
        root=root,
        df_resid=float(df.min()),
        pooling=pooling,
        satterthwaite=None,
    )
    findings = [finding for model in models for finding in model.findings][:1]
    if any(model.search_history is not None for model in models):
        findings.append(SELECTED)
    tests = [p for p in map(family_p_value, models) if p is not None]
    return replace(
        with_estimate(first, estimate),
        sample=None,
        findings=tuple(findings),
        saved_family_p=float(np.median(tests)) if tests else None,
    )


def _check_fits(models: Sequence[Model]) -> None:
    if len(models) < 2:
        raise HaftError("pool() needs the fits to at least two imputations.")
    first = models[0]
    for i, model in enumerate(models, start=1):
        model.require_likelihood("pool()")
        model.require("pool()")
        if model.failure is not None:
            raise HaftError(f"Fit {i} did not converge, so it cannot be pooled. {model.failure}")
        ours, theirs = (_description(each) for each in (first, model))
        for respect in (respect for respect in ours if ours[respect] != theirs[respect]):
            raise HaftError(
                f"Fits 1 and {i} differ in their {respect}: {ours[respect]} and {theirs[respect]}. "
                "Fit one model, with the same options, to all the rows of each imputation."
            )


def _description(model: Model) -> dict[str, Any]:
    options, names = model.options, [name for _, name in model.names]
    return {
        "formulas": repr(str(model.design.formula)),
        "families": options.dist + ("" if options.t_df is None else f" with {options.t_df:g} df"),
        "kinds of standard error": ("sandwich" if model.is_sandwich else "plain")
        + " with reml" * options.reml,
        "kinds of truncation": model.truncation,
        "numbers of rows": model.sample_summary.nobs,
        "columns": listing(names, len(names)),
        "aliased or infinite coefficients": listing(np.array(names)[model.undefined]) or "none",
    }


def _on_columns_of(first: Model, model: Model) -> tuple[Array, Array]:
    """Return a fit's coefficients and their root, for the columns of the first fit."""
    vector, root, is_centred_alike = model.estimate.vector, model.estimate.root, True
    for source, variable in model.design.variables.items():
        ours = first.design.variables[source]
        if _learned(ours) == _learned(variable):
            continue
        if _learned(ours, _CENTRING) != _learned(variable, _CENTRING) or model.sample is None:
            raise HaftError(
                f"The columns of {variable.expression.label} differ among the imputations, because "
                "it learned its knots, levels or centre from each one's own values. Give it fixed "
                "ones, as in ns(x, knots=c(2, 5), Boundary.knots=c(0, 9)) or I(x - 50)."
            )
        is_centred_alike = False
    if is_centred_alike:
        return vector, root

    # Splines with the same knots span the same curves, however each is centred.
    sample = model.rows("pool()")
    table = sample.inputs.frame.table.iloc[sample.positions]
    wanted = code(first.design, Frame(table)).matrices.columns
    own = model.design.fitted(sample).columns
    maps, defined = [], ~model.undefined
    for name, part in model.parts.items():
        kept = defined[part.slice]
        if kept.any():
            X, Y = (np.array(columns[name])[kept].T for columns in (wanted, own))
            sizes = np.linalg.norm(X, axis=0)
            maps.append(np.linalg.lstsq(X / sizes, Y, rcond=None)[0] / sizes[:, None])
    vector, root = vector.copy(), root.copy()
    vector[defined], root[defined] = (block_diag(*maps) @ x[defined] for x in (vector, root))
    return vector, root


def _learned(variable: Variable, ignored: set[str] | None = None) -> Any:
    """Write out how a variable is coded, so that two can be compared."""
    written = write_variable(variable)
    if ignored:
        written["coding"].pop("shift", None)
        written["learned"] = {
            call: {key: value for key, value in state.items() if key not in ignored}
            for call, state in written["learned"].items()
        }
    return encode([written[key] for key in ("constants", "learned", "summaries", "coding")])
