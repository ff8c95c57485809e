"""Read `Surv(...)`: the times, the status coding, and each row's kind of censoring."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.data.column import CATEGORY, DATE, DURATION, LABELS, Column, gaps_in, plain
from haftreg.data.frame import Frame, Rows
from haftreg.data.labels import not_numbers
from haftreg.design.cases import Times, follow_exactly
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from haftreg.errors import DataError, FormulaError, listing, name_rows
from haftreg.expressions.binding import Expression, bind
from haftreg.expressions.terms import EvaluatedTerm, evaluate
from haftreg.formula.expression import call_of, parse_expression, source_of

_ROLES = {
    ("right", 1): ("time",),
    ("right", 2): ("time", "status"),
    ("left", 2): ("time", "status"),
    ("interval2", 2): ("lower", "upper"),
    ("interval", 3): ("time", "upper", "code"),
    ("counting", 3): ("entry", "time", "status"),
}
_FORMS = (
    "Write Surv(time, status), Surv(time, status, type='left'), "
    "Surv(lower, upper, type='interval2'), Surv(time, time2, code, type='interval') "
    "or Surv(entry, exit, status)."
)


@dataclass(frozen=True)
class Surv:
    """The arguments of Surv(), by their role."""

    type: str
    arguments: dict[str, Expression]

    @property
    def required(self) -> list[str]:
        """The columns without which a row has no response. An interval may have an open end."""
        needed = (each for role, each in self.arguments.items() if role not in ("lower", "upper"))
        return [name for expression in needed for name in expression.required]


def bind_response(source: str, frame: Frame, namespace: Mapping[str, Any]) -> Surv:
    """Match the arguments of Surv() as R does. Anything else is a time with no censoring."""
    name, call = call_of(source)
    if call is None or name != "Surv":
        if name is not None and name.casefold() == "surv":
            raise FormulaError(f"There is no function {name!r}. Did you mean 'Surv'?")
        return Surv("right", {"time": bind(source, frame, namespace)})
    given = {str(option.arg): option.value for option in call.keywords}
    kind = getattr(given.pop("type"), "value", "") if "type" in given else None
    free = [slot for slot in ("time", "time2", "event") if slot not in given]
    unknown = set(given) - {"time", "time2", "event"}
    if unknown:
        raise FormulaError(f"Surv() has no argument {listing(sorted(unknown))}. {_FORMS}")
    given.update(zip(free, call.args, strict=False))
    nodes = [given[slot] for slot in ("time", "time2", "event") if slot in given]
    if kind is None:
        kind = "counting" if len(nodes) == 3 else "right"
    roles = _ROLES.get((str(kind), len(nodes)))
    if roles is None or "time" not in given or len(call.args) > len(free):
        raise FormulaError(f"Cannot read {source}. {_FORMS}")
    expressions = {
        role: bind(source_of(node), frame, namespace, is_status=role == "status")
        for role, node in zip(roles, nodes, strict=True)
    }
    return Surv(str(kind), expressions)


def read_argument(expression: Expression, rows: Rows) -> EvaluatedTerm:
    """Evaluate one argument of Surv(), on the rows that have the columns which it needs."""
    gaps = None if expression.is_column else gaps_in(map(rows.column, expression.required))
    if gaps is None or gaps.all():
        evaluated = evaluate(expression, rows)
    else:
        evaluated = evaluate(expression, Rows(rows.frame, rows.in_frame(np.flatnonzero(~gaps))))
        evaluated = evaluated.widened(rows, ~gaps)
    if len(evaluated.columns) > 1:
        raise FormulaError(f"{expression.source} must give one real value for each row.")
    return evaluated


def response_gaps(surv: Surv, evaluated_terms: Mapping[str, EvaluatedTerm]) -> dict[str, Array]:
    """Mark the rows that each argument leaves with no response."""
    gaps = {role: evaluated.gaps() for role, evaluated in evaluated_terms.items()}
    lower, upper = gaps.get("lower"), gaps.get("upper")
    if surv.type == "interval2":
        both = None if lower is None or upper is None else lower & upper
        gaps = {"lower": both, "upper": both}
    elif upper is not None:
        gaps["upper"] = upper & (_codes(surv.arguments["code"], evaluated_terms["code"].first) == 3)
    return {role: gap for role, gap in gaps.items() if gap is not None}


class Status(NamedTuple):
    events: Array
    """1 for an event, 0 for none and NaN where it is missing, in every row of the frame."""
    censored: int
    """The value that means no event."""


def read_status(expression: Expression, column: Column, kept: Array | None) -> Status:
    """Read the status of every row. Its coding is judged on them all, so no subset can flip it."""
    status = _codes(expression, column)
    if _is_coded(status, 0):
        return Status(status, 0)
    if _is_coded(status, 1):
        if column.kind == CATEGORY and 0 in (levels := column.levels()[0]):
            raise _bad_status(expression, levels)
        return Status(status - 1, 1)
    if kept is not None and _is_coded(status[kept], 0) and (status[kept] == 0).any():
        return Status(status, 0)
    raise _bad_status(expression, np.unique(status[~np.isnan(status)]).tolist())


def _is_coded(status: Array, low: int) -> bool:
    others = (status != low) & (status != low + 1)
    return not others.any() or bool(np.isnan(status[others]).all())


def _codes(expression: Expression, column: Column) -> Array:
    if column.kind not in (*LABELS, DATE, DURATION):
        return column.values
    labels, codes = column.labels()
    if any(isinstance(label, str) for label in labels):
        raise _bad_status(expression, labels)
    return np.array([*labels, np.nan], dtype=float)[codes]


def response_values(surv: Surv, evaluated_terms: Mapping[str, EvaluatedTerm]) -> dict[str, Array]:
    """Return the numbers of each argument but the status, on rows that all have a response."""
    values = {}
    for role, evaluated in evaluated_terms.items():
        expression, column = surv.arguments[role], evaluated.first
        gaps = evaluated.gaps()
        if column.missing is not None and (gaps is None or (column.missing & ~gaps).any()):
            undefined = column.missing if gaps is None else column.missing & ~gaps
            where = name_rows(evaluated.rows.index(undefined))
            raise DataError(f"{expression.label} is undefined in {where}.")
        if role == "code":
            values[role] = _codes(expression, column)
        elif role != "status":
            values[role] = _time(surv, expression, column, evaluated.rows.frame)
    return values


def _time(surv: Surv, expression: Expression, column: Column, frame: Frame) -> Array:
    if column.kind == DATE:
        raise DataError(f"The time {expression.label!r} holds dates. {_date_advice(surv, frame)}")
    if column.kind in LABELS:
        raise DataError(f"The time must be a number, but {not_numbers(expression.label, column)}.")
    return column.floats()


def _date_advice(surv: Surv, frame: Frame) -> str:
    sources = {role: expression.source for role, expression in surv.arguments.items()}
    status = sources.get("status", "status")
    if surv.type == "counting":
        entry, time = sources["entry"], sources["time"]
        return (
            f"For the days between two dates, write Surv({time} - {entry}, {status}). For delayed "
            f"entry, count both from an origin such as birth: "
            f"Surv({entry} - origin, {time} - origin, {status})."
        )
    start = "origin" if "start" in sources.values() or "start" not in frame.names else "start"
    if surv.type in ("interval", "interval2"):
        return (
            f"Subtract each row's starting date from both ends, as in {sources['upper']} - {start}."
        )
    return f"Subtract each row's starting date, as in Surv({sources['time']} - {start}, {status})."


def censoring_response(surv: Surv, frame: Frame, rows: Array | None) -> str:
    """Write the response in which the censored rows are the events."""
    expression = surv.arguments["status"]
    column = read_argument(expression, Rows(frame)).first
    censored = read_status(expression, column, rows).censored
    flags = column.kind in LABELS and isinstance(column.labels()[0][0], bool)
    flipped = f"({expression.source}) == {bool(censored) if flags else censored}"
    times = [each.source for role, each in surv.arguments.items() if role != "status"]
    return source_of(parse_expression(f"Surv({', '.join(times)}, {flipped})"))


def means_censored(label: Any) -> bool:
    """Say whether a value of a status or a cause is a usual way to write that nothing happened."""
    word = str(plain(label)).strip().casefold()
    return word in ("0", "false", "no", "none", "alive") or word.startswith("cens")


def _bad_status(expression: Expression, values: list[Any]) -> DataError:
    deaths = [
        v for v in values if str(v).strip().casefold() in ("dead", "death", "died", "event", "yes")
    ]
    if deaths:
        candidates = deaths[-1:]
    else:
        candidates = [value for value in values if not means_censored(value)][:2] or values[:2]
    examples = " or ".join(f"Surv(time, {expression.source} == {listing([v])})" for v in candidates)
    advice = f"Say which value is the event, as in {examples}."
    if len(values) > 2:
        advice += (
            " If the values are competing causes, make one such fit per cause, and join the fits "
            "with haftreg.competing()."
        )
    if len(values) > 10 and not isinstance(values[0], str):
        advice = "It looks like a time: the time comes first, and two bounds need type='interval2'."
    return DataError(
        f"The status {expression.label!r} has the values {listing(values)}, but must be 0/1, "
        f"true/false, or 1/2 with 2 as the event. {advice}"
    )


def _bounds(values: dict[str, Array]) -> dict[str, Array]:
    """Turn R's codes for type="interval" into two bounds."""
    time, code = values["time"], values["code"]
    return {
        "lower": np.where(code == 2, -np.inf, time),
        "upper": np.select([code == 0, code == 3], [np.inf, values["upper"]], time),
    }


def classify(
    surv: Surv, values: dict[str, Array], rows: Rows, log: bool, subjects: Array | None = None
) -> tuple[Times, Array]:
    """Check complete rows and give each its kind. Also mark those that carry no information."""

    def refuse(
        bad: Array, problem: str, advice: str = "Mend those rows or leave them out."
    ) -> None:
        if bad.any():
            raise DataError(f"{problem} in {name_rows(rows.index(bad))}. {advice}")

    names = {role: repr(expression.label) for role, expression in surv.arguments.items()}
    upper = None
    if surv.type == "interval":
        refuse(
            ~np.isin(values["code"], [0, 1, 2, 3]),
            f"The code {names['code']} is not 0, 1, 2 or 3",
            "They mean right-censored, an event, left-censored, and between the two times.",
        )
        values, names["lower"] = _bounds(values), names["time"]
    if surv.type in ("interval", "interval2"):
        name = f"{names['lower']} or {names['upper']}"
        low = np.where(np.isnan(values["lower"]), -np.inf, values["lower"])
        high = np.where(np.isnan(values["upper"]), np.inf, values["upper"])
        refuse(
            low > high, f"The lower bound {names['lower']} is above the upper, {names['upper']},"
        )
        open_low = np.isneginf(low) | ((low == 0) & log)
        kind = np.select([np.isposinf(high), low == high, open_low], [RIGHT, EXACT, LEFT], INTERVAL)
        time = np.where(kind == LEFT, high, low)
        empty = open_low & (kind == RIGHT)
        upper = np.where(kind == INTERVAL, high, time) if (kind == INTERVAL).any() else None
    else:
        name, time = names["time"], values["time"]
        censored = LEFT if surv.type == "left" else RIGHT
        event = values["status"] == 1 if "status" in values else np.ones(len(time), dtype=bool)
        kind = np.array([censored, EXACT], dtype=np.int8).take(event.view(np.int8))
        empty = (time == 0) & (kind == RIGHT) & log
    refuse(np.isinf(time) & ~empty, f"The time {name} is infinite")
    if log:
        refuse(
            (time <= 0) & ~empty,
            f"The time {name} is zero or negative",
            "This model takes the log of time. Use a family such as dist='gaussian', mend those "
            "rows, or make them left-censored at a time above zero.",
        )
    times = Times(kind.astype(np.int8, copy=False), time, upper, values.get("entry"))
    if times.entry is not None:
        if not follow_exactly(times.entry, time, subjects):
            times = times.with_ties_merged(may_empty=True)
        entry, time = times.entry, times.time
        assert entry is not None
        empty |= (entry == time) & (kind == RIGHT)
        refuse(
            (entry > time) | ((entry == time) & ~empty),
            f"The entry {names['entry']} is at or after the exit {name}",
        )
        refuse((entry < 0) & np.isfinite(entry) & log, f"The entry {names['entry']} is negative")
    return times, empty
