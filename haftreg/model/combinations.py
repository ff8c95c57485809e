"""Which features of a model go together, and with which methods. docs/choosing.md has the table.

Every pair that is not listed here works.
"""

from collections.abc import Iterable

from haftreg.data.inputs import Inputs
from haftreg.errors import FormulaError, HaftError
from haftreg.expressions.binding import Expression
from haftreg.formula.syntax import CONSTANT, Formula
from haftreg.model.options import Options

CURE = "a cured fraction"
RANDOM = "a random intercept"
PATHS = "id="
REML = "reml=True"
ECM = "method='ecm'"
WEIGHTS = "weights="
SANDWICH = "sandwich errors (cluster= or robust=True)"
NATURAL_SCALE = "a family on the natural scale"
ESTIMATED_DF = "estimated degrees of freedom"
SHAPE = "a family with a shape part"
PENALIZED = "a penalized term, s() or ridge()"
FLEXIBLE = "flexible=True"
FIXED_SCALE = "dist='exponential'"
KNOWN_GROUPS = "known groups, from conditional()"
REML_AND_RANDOM = f"both {REML} and {RANDOM}"
REML_AND_SANDWICH = f"both {REML} and {SANDWICH}"
REML_AND_DF = f"both {REML} and {ESTIMATED_DF}"

REFIT = "A refit"
"""Stands for every method that goes back to the likelihood, or draws other coefficients."""

_ON_LOG_TIME = "Use a family on log time."
_PLAIN = "Leave out reml=True; profile intervals also help in a small sample."
_AUTO = "Use method='auto'."

_FEATURES = {
    (CURE, NATURAL_SCALE): _ON_LOG_TIME,
    (PATHS, NATURAL_SCALE): _ON_LOG_TIME,
    (RANDOM, ESTIMATED_DF): "Fix them, as in t_df=4.",
    (RANDOM, SHAPE): "Use a family whose shape is fixed, or cluster= in place of the intercept.",
    (RANDOM, CURE): "Use cluster= in place of the intercept.",
    (RANDOM, PATHS): "Use cluster= in place of the intercept.",
    (RANDOM, WEIGHTS): "A weight could repeat a row or its whole group. Repeat the rows yourself.",
    (RANDOM, SANDWICH): "Each allows for dependent rows, so use one of them.",
    (REML, SHAPE): _PLAIN,
    (REML, CURE): _PLAIN,
    (REML, PATHS): _PLAIN,
    (ECM, CURE): _AUTO,
    (ECM, RANDOM): _AUTO,
    (ECM, PATHS): _AUTO,
    (FLEXIBLE, SHAPE): "It bends a fixed law, such as that of dist='weibull'.",
    (FLEXIBLE, ESTIMATED_DF): "Fix them, as in t_df=4, or bend another family.",
    (FLEXIBLE, FIXED_SCALE): "It needs a scale. Use dist='weibull'.",
    (FLEXIBLE, CURE): "A cured fraction and a flexible tail are not both identifiable. Use one.",
    (FLEXIBLE, RANDOM): "Use cluster= in place of the intercept.",
    (FLEXIBLE, REML): "A flexible law needs a large sample, so leave out one of them.",
    (ECM, FLEXIBLE): _AUTO,
    (ECM, PENALIZED): _AUTO,
    (REML, PENALIZED): "Leave out reml=True, or fix the curve's df, as in ns(x, df=3).",
}

_OTHER_RESIDUALS = "Use residuals of kind 'cox_snell', 'martingale' or 'hillis'."
_ONE_ROW_EACH = "It needs one independent row for each subject."

_THE_FIT_ITSELF = "Use the fit itself."

_METHODS = {
    ("The standardized residual", CURE): _OTHER_RESIDUALS,
    ("The standardized residual", RANDOM): _OTHER_RESIDUALS,
    ("The deviance residual", CURE): _OTHER_RESIDUALS,
    ("The deviance residual", RANDOM): _OTHER_RESIDUALS,
    ("The observed residual", RANDOM): _OTHER_RESIDUALS,
    ("The observed residual", PATHS): _OTHER_RESIDUALS,
    ("A censoring model", PATHS): _ONE_ROW_EACH,
    ("goodness_of_fit()", RANDOM): _ONE_ROW_EACH,
    ("goodness_of_fit()", PATHS): _ONE_ROW_EACH,
    ("influence()", RANDOM): "A row has no score of its own. Look at random_effects.",
    ("The concordance", PATHS): "A subject has no one prediction to rank.",
    ("A nonparametric curve", PATHS): "A subject can change groups. Use plot.qq().",
    ("predict_path()", NATURAL_SCALE): _ON_LOG_TIME,
    ("competing()", RANDOM): "The causes' intercepts would be taken as unrelated. Use cluster=.",
    ("bootstrap(method='weights')", RANDOM): "A group takes no weight. Use method='cases'.",
    ("pool()", PENALIZED): "Each fit smooths in its own way. Use ns(x, knots=) with fixed knots.",
    ("pool()", FLEXIBLE): "Each fit has a law of its own. Use a family, such as dist='gengamma'.",
    ("forecast()", RANDOM): (
        "The units of a group are not independent. For their expected count, add up the risks "
        "from predict_survival(paired=True)."
    ),
    ("validate()", PATHS): "A subject has no one prediction to score.",
    ("competing()", PATHS): _ONE_ROW_EACH,
    ("A profile interval", SANDWICH): "The likelihood takes the rows as independent.",
    ("A profile interval", PENALIZED): "Use the Wald intervals, which allow for the smoothing.",
    ("A profile interval", FLEXIBLE): "Use the Wald intervals, which allow for the flexibility.",
    ("A profile interval", REML_AND_RANDOM): "Use its Wald intervals, which are corrected.",
    ("A profile interval", REML_AND_DF): "Fix them, as in t_df=4, or leave out reml=True.",
    ("competing()", REML_AND_SANDWICH): (
        "The causes' joint errors have no correction. Leave it out."
    ),
    # Predictions for known groups have used each group's own rows, so those rows cannot test them.
    ("The concordance", KNOWN_GROUPS): _THE_FIT_ITSELF,
    ("A residual", KNOWN_GROUPS): _THE_FIT_ITSELF,
    (REFIT, KNOWN_GROUPS): _THE_FIT_ITSELF,
    ("pool()", KNOWN_GROUPS): _THE_FIT_ITSELF,
}


def features_of(
    formula: Formula,
    options: Options,
    *,
    weighted: bool,
    clustered: bool,
    by_subject: bool,
    penalized: bool,
) -> set[str]:
    family = options.family
    present = {
        CURE: "cure" in formula.parts,
        RANDOM: formula.group is not None,
        PATHS: by_subject,
        PENALIZED: penalized,
        FLEXIBLE: options.flexible,
        FIXED_SCALE: not family.has_scale,
        REML: options.reml,
        ECM: options.control.method == "ecm",
        WEIGHTS: weighted,
        SANDWICH: clustered or options.robust,
        NATURAL_SCALE: not family.log,
        ESTIMATED_DF: family.shape is not None and not family.shape.takes_terms,
        SHAPE: family.shape is not None and family.shape.takes_terms,
    }
    present[REML_AND_RANDOM] = options.reml and present[RANDOM]
    present[REML_AND_SANDWICH] = options.reml and present[SANDWICH]
    present[REML_AND_DF] = options.reml and present[ESTIMATED_DF]
    return {feature for feature, is_present in present.items() if is_present}


def check_model(
    formula: Formula, options: Options, inputs: Inputs, *, penalized: bool = False
) -> None:
    """Refuse a model whose features do not go together.

    Whether it is `penalized` is known only once its terms are read, since s() may be the user's.
    """
    family = options.family
    if not family.has_scale and formula.scale != CONSTANT:
        raise FormulaError(
            f"dist={options.dist!r} has no scale part: its scale is fixed at 1. "
            "Leave out the bar and any strata(), or use dist='weibull'."
        )
    features = features_of(
        formula,
        options,
        weighted=inputs.weights is not None,
        clustered=inputs.cluster is not None or formula.cluster is not None,
        by_subject=inputs.id is not None,
        penalized=penalized,
    )
    if "shape" in formula.parts and SHAPE not in features:
        raise FormulaError(
            f"dist={options.dist!r} has no shape part that takes terms. Leave out 'shape ~', or "
            "use dist='gengamma'. A Weibull's shape is 1 / sigma, so its terms go after the bar."
        )
    for (first, second), advice in _FEATURES.items():
        if first in features and second in features:
            raise HaftError(f"A model cannot have both {first} and {second}. {advice}")


def refuse_penalized(what: str, expressions: Iterable[Expression]) -> None:
    for expression in expressions:
        if expression.penalized_by:
            raise FormulaError(
                f"{what} cannot take the penalized term {expression.label}. Use plain terms, or "
                "for a curve ns(x, df=3)."
            )


def refusal(method: str, features: set[str], purpose: str | None = None) -> str | None:
    """Say why a method is not available for a model, if it is not.

    `purpose` names what the user asked for, if the method is only a step towards that.
    """
    for (name, feature), advice in _METHODS.items():
        if name == method and feature in features:
            return f"{purpose or method} is not available for a model with {feature}. {advice}"
    return None


def conflicts(features: set[str]) -> bool:
    """Say whether any two of some features do not go together."""
    return any(features.issuperset(pair) for pair in _FEATURES)
