"""Read `Surv(...)`: the times, the status coding, and each row's kind of censoring."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.design.evaluate import evaluate_column
from haftreg.design.frame import DATE, DURATION, LABELS, Frame, numbers_as_text
from haftreg.design.program import Program, bind
from haftreg.distributions.families import Family
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Observations
from haftreg.errors import DataError, FormulaError, listing, name_rows
from haftreg.formula.expression import call_of, parse_expression, source_of

_ROLES = {
    ("right", 1): ("time",),
    ("right", 2): ("time", "status"),
    ("left", 2): ("time", "status"),
    ("interval2", 2): ("lower", "upper"),
    ("counting", 3): ("entry", "time", "status"),
}
_FORMS = (
    "Write Surv(time, status), Surv(time, status, type='left'), "
    "Surv(lower, upper, type='interval2') or Surv(entry, exit, status)."
)


@dataclass(frozen=True)
class Surv:
    """The arguments of Surv(), by their role."""

    type: str
    arguments: dict[str, Program]


@dataclass(frozen=True)
class Times:
    """The response on the user's clock."""

    kind: Array
    time: Array
    """The time, the one bound, or the lower end of an interval."""
    upper: Array | None = None
    """Equal to `time` except in an interval."""
    entry: Array | None = None

    def take(self, rows: Array) -> "Times":
        upper, entry = (None if x is None else x[rows] for x in (self.upper, self.entry))
        return Times(self.kind[rows], self.time[rows], upper, entry)

    @property
    def end(self) -> Array:
        """The upper end of an interval, and any other row's time."""
        return self.time if self.upper is None else self.upper

    def equals(self, other: "Times") -> bool:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(np.array_equal(a, b) for a, b in pairs)

    @property
    def is_right_censored(self) -> bool:
        return bool(((self.kind == EXACT) | (self.kind == RIGHT)).all())

    def observations(self, family: Family) -> Observations:
        """Take the times to the scale of the linear model."""
        width = None
        if self.upper is not None:
            width = self.upper - self.time
            width = np.log1p(width / self.time) if family.log else width
        entry = None if self.entry is None else family.transform(self.entry)
        if entry is not None and not np.isfinite(entry).any():
            entry = None
        return Observations(self.kind, family.transform(self.time), width, entry)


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
    programs = (bind(source_of(node), frame, namespace) for node in nodes)
    return Surv(str(kind), dict(zip(roles, programs, strict=True)))


def read_arguments(
    surv: Surv, frame: Frame, rows: Array | None
) -> tuple[dict[str, Array], list[str]]:
    """Evaluate each argument on some rows, with NaN where it is missing, and notes on how."""
    values, notes = {}, []
    for role, program in surv.arguments.items():
        if role == "status":
            values[role], recoded = _status(program, frame, rows)
            if recoded:
                notes.append("Status coding: 2 is the event, 1 is censored.")
            continue
        column = evaluate_column(program, frame, rows)
        if column.kind == DATE:
            raise DataError(
                f"The time {program.label!r} holds dates. Give the difference from each row's "
                f"start, as in Surv({program.source} - start, status)."
            )
        if column.kind in LABELS:
            labels = [str(label) for label in column.labels()[0]]
            problem = numbers_as_text(program.label, labels)
            problem = problem or f"{program.label!r} holds labels: {listing(labels)}"
            raise DataError(f"The time must be a number, but {problem}.")
        if column.kind == DURATION:
            notes.append("Times are durations, counted in days.")
        values[role] = column.floats()
    return values, list(dict.fromkeys(notes))


def _status(program: Program, frame: Frame, rows: Array | None) -> tuple[Array, bool]:
    """Read a status as 0 or 1. Its coding is judged on all the rows, so no subset can flip it."""
    column = evaluate_column(program, frame, None)
    if column.kind in (*LABELS, DATE, DURATION):
        labels, codes = column.labels()
        if any(isinstance(label, str) for label in labels):
            raise _bad_status(program, labels)
        status = np.array([*labels, np.nan], dtype=float)[codes]
    else:
        status = column.values
    for name in program.columns:
        gaps = frame.column(name).missing
        if gaps is not None and name not in program.lenient and not program.is_column:
            status = np.where(gaps, np.nan, status)
    kept = status if rows is None else status[rows]

    def within(values: Array, low: int) -> bool:
        return bool(((values == low) | (values == low + 1) | np.isnan(values)).all())

    if within(status, 0):
        return kept, False
    if within(status, 1):
        return kept - 1, True
    if within(kept, 0) and (kept == 0).any():
        return kept, False
    raise _bad_status(program, np.unique(status[~np.isnan(status)]).tolist())


def censoring_response(surv: Surv, frame: Frame, rows: Array | None) -> str:
    """Write the response in which the censored rows are the events."""
    *times, status = surv.arguments.values()
    code = int(_status(status, frame, rows)[1])
    column = evaluate_column(status, frame, None)
    flags = column.kind in LABELS and isinstance(column.labels()[0][0], bool)
    flipped = f"({status.source}) == {bool(code) if flags else code}"
    return source_of(parse_expression(f"Surv({', '.join(t.source for t in times)}, {flipped})"))


def _bad_status(program: Program, values: list[Any]) -> DataError:
    deaths = [v for v in values if str(v).strip().casefold() in ("dead", "died", "event", "yes")]
    example = listing((deaths or values)[-1:])
    advice = f"Say which value is the event, as in Surv(time, {program.source} == {example})."
    if len(values) > 2:
        advice += (
            " If the values are competing causes, make one such fit per cause, and join the fits "
            "with haftreg.competing()."
        )
    if len(values) > 10 and not isinstance(values[0], str):
        advice = "It looks like a time: the time comes first, and two bounds need type='interval2'."
    return DataError(
        f"The status {program.label!r} has the values {listing(values)}, but must be 0/1, "
        f"true/false, or 1/2 with 2 as the event. {advice}"
    )


def classify(surv: Surv, values: dict[str, Array], labels: Any, log: bool) -> tuple[Times, Array]:
    """Check complete rows and give each its kind. Also mark those that carry no information."""

    def refuse(
        bad: Array, problem: str, advice: str = "Mend those rows or leave them out."
    ) -> None:
        if bad.any():
            raise DataError(f"{problem} in {name_rows(labels[bad])}. {advice}")

    names = {role: repr(program.label) for role, program in surv.arguments.items()}
    upper = entry = None
    if surv.type == "interval2":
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
        kind = np.where(event, np.int8(EXACT), np.int8(censored))
        empty = (time == 0) & (kind == RIGHT) & log
    refuse(np.isinf(time) & ~empty, f"The time {name} is infinite")
    if log:
        refuse(
            (time <= 0) & ~empty,
            f"The time {name} is zero or negative",
            "This model takes the log of time. Use a family such as dist='gaussian', mend those "
            "rows, or make them left-censored at a time above zero.",
        )
    if "entry" in values:
        entry = values["entry"]
        refuse(entry >= time, f"The entry {names['entry']} is at or after the exit {name}")
        refuse((entry < 0) & np.isfinite(entry) & log, f"The entry {names['entry']} is negative")
    return Times(kind.astype(np.int8, copy=False), time, upper, entry), empty
