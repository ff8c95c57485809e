"""A model with a random intercept whose predictions are for the group that each row names."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.data.column import plain
from haftreg.data.frame import Frame
from haftreg.distributions.families import Family, Intercepts
from haftreg.distributions.known_group import GROUP, through_weights
from haftreg.errors import DataError, warn
from haftreg.formula.syntax import group_columns
from haftreg.model.combinations import KNOWN_GROUPS
from haftreg.model.model import Model


@dataclass(frozen=True, kw_only=True)
class ConditionalModel(Model):
    """The result of conditional(). It has one more predictor: each row's place in `labels`."""

    labels: list[Any]
    intercepts: Intercepts
    """The intercept of each of those groups given its data, and last, that of a new group."""

    @classmethod
    def of(cls, model: Model, labels: list[Any], intercepts: Intercepts) -> "ConditionalModel":
        return cls(**_members(model), labels=labels, intercepts=intercepts)

    @property
    def unconditional(self) -> Model:
        return Model(**_members(self))

    @property
    def family(self) -> Family:
        return replace(super().family, intercepts=self.intercepts)

    @property
    def features(self) -> set[str]:
        return super().features | {KNOWN_GROUPS}

    def columns_among(self, names: Collection[str] = ()) -> list[str]:
        return [*self.design.columns, *group_columns(str(self.design.formula.group), names)]

    @property
    def predictor_roots(self) -> dict[str, Array]:
        """The distribution of a group's intercept depends on every coefficient."""
        root = self.estimate.root
        of_weights = {through_weights(j): root[j : j + 1] for j in range(len(root))}
        return super().predictor_roots | of_weights

    def other_predictors(self, frame: Frame | None) -> dict[str, Array]:
        if frame is None:
            fitted = self.rows("Predicting with no `newdata`").groups
            assert fitted is not None
            return {GROUP: fitted}
        groups = self.groups_in(frame)
        if groups is None:
            raise DataError(
                f"After conditional(), the new data need {self.design.formula.group!r}, to name "
                "each row's group. For a new group, predict with the fit itself."
            )
        # A number that was read as text, or the other way round, still names its group.
        places = {str(label): k for k, label in enumerate(self.labels)}
        places |= {label: k for k, label in enumerate(self.labels)}
        new = len(self.labels)  # The place of a label that is new or missing.
        own = [places.get(x, places.get(str(x), new)) for x in map(plain, groups.labels)]
        return {GROUP: np.array([*own, new])[groups.codes]}


def _members(model: Model) -> dict[str, Any]:
    return {member.name: getattr(model, member.name) for member in fields(Model)}


def warn_if_groups_ignored(model: Model, newdata: Any) -> None:
    """Warn if new data name their groups, and the prediction is for a new one all the same."""
    group = model.design.formula.group
    if newdata is None or group is None or isinstance(model, ConditionalModel):
        return
    frame = Frame.of(newdata, copy=False)
    columns = group_columns(group, frame.names)
    is_named = set(columns) <= set(frame.names) and not set(columns) <= set(model.design.columns)
    if is_named and "random" not in model.limits_reached and not _is_fitted(model, frame, columns):
        warn(
            f"The new data hold {group!r}, but this prediction is for a new group and ignores it. "
            f"For each row's own group use fit.conditional(), and otherwise drop the column."
        )


def _is_fitted(model: Model, frame: Frame, columns: list[str]) -> bool:
    """Say whether some data are the fitted rows. A loaded model can only count them."""
    summary, sample, n = model.sample_summary, model.sample, len(frame.table)
    if sample is None:
        return n in (summary.nobs, summary.nobs + sum(summary.dropped.values()))
    fitted = sample.inputs.frame
    if n not in (len(fitted.table), len(sample)):
        return False
    rows = slice(None) if n == len(fitted.table) else sample.positions
    names = [name for name in (*columns, *model.design.columns) if name in frame.names]
    return all(fitted.raw(name).array[rows].equals(frame.raw(name).array) for name in names)
