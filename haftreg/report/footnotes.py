"""The notes under the table of effects. They are for a journal's reader, so they name no code."""

import re
from collections.abc import Iterable, Mapping, Sequence

from haftreg.design.variable import Variable
from haftreg.engine.observations import INTERVAL, LEFT
from haftreg.errors import count
from haftreg.expressions.binding import Expression
from haftreg.model.combinations import PENALIZED
from haftreg.model.model import Model
from haftreg.model.sample_summary import known_to_have_failed
from haftreg.model.verdict import SELECTED
from haftreg.report.blocks import Table, marked_notes
from haftreg.report.contrasts import ACTIVATION_ENERGY, PartEffects
from haftreg.report.covariates import Covariate
from haftreg.report.estimation import departures
from haftreg.report.terms import is_basis, levels_of
from haftreg.report.wording import events, kind_of, meaning_of_ratios, rows_dropped, total

NO_FIGURE = "*"
JOINT = "\N{DAGGER}"
_MARKED = {
    NO_FIGURE: "In the model, but no single ratio describes its effect.",
    JOINT: "Joint test with its interactions.",
}
_FORMS = {
    **dict.fromkeys(["ns", "cr", "cs"], "natural cubic spline"),
    **dict.fromkeys(["log", "log2", "log10"], "logarithm"),
    **dict.fromkeys(["as.numeric", "as.integer"], "linear trend"),
    "bs": "B-spline",
    "cc": "periodic spline",
    "s": "penalized spline",
    "poly": "polynomial",
    "sqrt": "square root",
    "arrhenius": "Arrhenius relationship",
}
_NO_FORM = ("c", "C", "factor", "I", "center", "scale")


def footnotes(model: Model, parts: Sequence[PartEffects], table: Table) -> list[str]:
    notes = marked_notes(_MARKED, (cell for _, *figures in table.rows for cell in figures))
    notes += [_data(model), _inference(model), *_continuous_variables(parts)]
    notes += meaning_of_ratios(model, symbol="")
    if parts[0].sigma is not None:
        where = "".join(part.role.within for part in model.parts.values())
        notes.append(
            f"The model's hazards are proportional{where}. A time ratio above 1, like a hazard "
            "ratio below 1, means longer times."
        )
    if model.design.parts["scale"].terms.terms:
        spread = "log time" if model.family.log else "time"
        notes.append(f"A sigma ratio multiplies the spread of {spread}.")
    if any(label == ACTIVATION_ENERGY for label, *_ in table.rows):
        notes.append("The activation energy is in electronvolts, and is not a ratio.")
    if model.search_history is not None:
        notes.append(
            f"{SELECTED} Terms that were chosen from the data look stronger than they are."
        )
    kind = "heteroscedastic " if kind_of(model) == "HAFT" else ""
    return [*notes, f"{kind_of(model)}, {kind}accelerated failure time; CI, confidence interval."]


def _data(model: Model) -> str:
    summary = model.sample_summary
    units = count(summary.nobs, "observation" if summary.n_pieces is None else summary.unit)
    if summary.weighted_kinds is not None:
        units += f", weighted as {total(sum(summary.totals))},"
    text = f"From {units} with {events(known_to_have_failed(summary.totals))}"
    bounded = summary.totals[LEFT] + summary.totals[INTERVAL]
    if bounded:
        text += f" ({total(bounded)} of them left- or interval-censored)"
    return f"{text}. Excluded: {rows_dropped(summary.dropped)}." if summary.dropped else f"{text}."


def _inference(model: Model) -> str:
    text = "Each p-value is from a Wald test of all the variable's coefficients."
    methods = [each.for_print for each in departures(model) if each.for_print]
    if PENALIZED in model.features:
        text += " It is approximate for a penalized term."
    return f"{text} Intervals and tests {_joined(methods)}." if methods else text


def _continuous_variables(parts: Sequence[PartEffects]) -> list[str]:
    """Say what a number's rows compare, and how each curve is modelled."""
    forms: dict[str, dict[str, list[str]]] = {}  # By the covariate, and then by the measure.
    at_quartiles, per_unit = [], False
    for part in parts:
        variables = part.model.design.parts[part.name].variables
        measure = part.model.parts[part.name].role.measure
        for source in dict.fromkeys(source for term in part.terms for source in term):
            for covariate in part.covariates[source]:
                shown = part.modifiers(covariate)
                if covariate.variable is None:
                    shown.append(covariate)
                    if _transforms(variables[source], covariate):
                        form = _form(variables[source].expression)
                        forms.setdefault(covariate.title, {}).setdefault(measure, []).append(form)
                elif not covariate.is_factor and not is_basis(covariate.variable):
                    per_unit = True
                at_quartiles += [each.title for each in shown if each.at_quartiles]
    notes = []
    if per_unit:
        notes.append("For a continuous variable, the effect is per unit increase unless stated.")
    if forms:
        said = "; ".join(f"{title}, {_by_measure(own)}" for title, own in forms.items())
        notes.append(f"Functional form: {said}.")
    if at_quartiles:
        notes.append(f"The values of {_joined(at_quartiles)} are quartiles.")
    return notes


def _by_measure(forms: Mapping[str, list[str]]) -> str:
    """Name a covariate's forms. If those differ between the parts, say which has which."""
    written = {measure: _joined(own) for measure, own in forms.items()}
    if len(set(written.values())) == 1:
        return _joined(written.values())
    return _joined(f"{own} for the {x[0].lower()}{x[1:]}" for x, own in written.items())


def _transforms(variable: Variable, covariate: Covariate) -> bool:
    """Say whether a variable is a function of a number, or a score for a factor's levels."""
    if covariate.is_factor:
        return not levels_of(variable) and len(variable.expression.columns) == 1
    return not variable.expression.is_column


def _form(expression: Expression) -> str:
    """Name a curve, as "natural cubic spline of the logarithm", or else give its formula."""
    if re.fullmatch(r"I\([^()^]+\^\d\)", expression.label):
        return _FORMS["poly"]
    called = re.findall(r"([\w.]+)\(", expression.label)
    functions = [name for name in called if name not in _NO_FORM]
    if functions and set(functions) <= _FORMS.keys() - expression.own_functions:
        return " of the ".join(_FORMS[name] for name in functions)
    return expression.label[2:-1] if called[:1] == ["I"] else expression.label


def _joined(words: Iterable[str]) -> str:
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} and {last}" if others else last
