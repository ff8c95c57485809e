"""Several fits side by side, laid out like the paper's Table 3."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from haftreg.comparison.entries import Entry, Key
from haftreg.design.frame import Frame
from haftreg.errors import ConvergenceWarning, warn
from haftreg.model.model import ordered_index
from haftreg.plots.compared import compared_survival
from haftreg.prediction.arguments import read_numbers
from haftreg.report.blocks import ABSENT, Block, Note, Table, figure, fixed
from haftreg.report.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COX = (
    "A Cox coefficient is a log hazard ratio, so its sign runs the other way: positive means "
    "shorter survival. * A partial likelihood and its AIC are not comparable with full ones."
)
_GAMMA = (
    "beta is on the location and gamma on the log of sigma squared. A dot marks an absent term."
)


class Comparison(Report):
    """The coefficients and statistics of several fits, with a summary's four exports.

    Examples
    --------
    >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
    >>> both = haftreg.compare({"AFT": fit.update(". ~ . | 1"), "HAFT": fit})
    >>> both.statistics["n_params"].to_dict()
    {'AFT': 4, 'HAFT': 6}
    """

    def __init__(self, entries: Mapping[str, Entry], notes: Sequence[str] = ()) -> None:
        self._entries = dict(entries)
        blocks: list[Block] = []
        for name, entry in entries.items():
            if entry.failure is not None:
                text = f"{name} did not converge, so do not use its figures. {entry.failure}"
                blocks.append(Note(text, alert=True))
                warn(text, ConvergenceWarning)
        prints = np.array([entry.fingerprint for entry in entries.values()], dtype=float)
        if not np.allclose(prints, prints[0], rtol=1e-9, equal_nan=True):
            text = (
                "The models have different rows, responses or weights, "
                "so their likelihoods and AICs are not comparable."
            )
            blocks.append(Note(text, alert=True))
            warn(text)
        frame, table = _coefficients(entries)
        said = [_COX] * any(entry.is_cox for entry in entries.values()) + [_GAMMA, *notes]
        said += [f"{name}: {note}" for name, entry in entries.items() for note in entry.notes]
        blocks += [table, _statistics(self.statistics), *map(Note, said)]
        super().__init__("Comparison of models", blocks, frame)

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row per term, under columns (model, quantity): beta, beta_se, gamma and gamma_se."""
        return self.to_frame()

    @property
    def statistics(self) -> pd.DataFrame:
        """A row per model. `likelihood` is "partial" where `llf` and `aic` are Cox's."""
        rows = [
            {
                "family": entry.family,
                "nobs": entry.nobs,
                "n_params": entry.n_params,
                "llf": entry.llf,
                "aic": 2 * entry.n_params - 2 * entry.llf,
                "concordance": entry.concordance,
                "likelihood": "partial" if entry.is_cox else "full",
            }
            for entry in self._entries.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(self._entries), name="model"))

    def plot_survival(self, newdata: Any, *, times: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Draw each model's survival curve for a few subjects. A Cox curve ends with its data.

        Parameters
        ----------
        newdata : DataFrame or dict
        times : array_like, optional
            By default, from zero to twice the longest follow-up.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> haftreg.compare({"HAFT": fit}).plot_survival({"rx": "Lev"}).get_ylabel()
        'Survival'
        """
        last = max(entry.last_time for entry in self._entries.values())
        grid = (
            np.linspace(0, 2 * last, 200)
            if times is None
            else np.sort(read_numbers(times, "times"))
        )
        ours_first = sorted(self._entries.items(), key=lambda item: item[1].is_cox)
        found = {name: entry.curves(newdata, grid) for name, entry in ours_first}
        curves = {name: (found[name], entry.is_cox) for name, entry in self._entries.items()}
        return compared_survival(curves, Frame.of(newdata, copy=False).table.index, ax)


def _coefficients(entries: Mapping[str, Entry]) -> tuple[pd.DataFrame, Table]:
    names: dict[Key, str] = {}
    shown = []
    for model, entry in entries.items():
        for quantity, values in entry.coefficients.items():
            shown += [(model, quantity, values)] * bool(values)
            for key, (name, _, _) in values.items():
                names.setdefault(key, name)
    keys = sorted(names, key=len)
    columns, cells = {}, [[names[key]] for key in keys]
    for model, quantity, values in shown:
        for label, j in ((quantity, 1), (f"{quantity}_se", 2)):
            columns[model, label] = [values[key][j] if key in values else np.nan for key in keys]
            for line, key, value in zip(cells, keys, columns[model, label], strict=True):
                line.append(figure(value, 3, 2) if key in values else ABSENT)  # type: ignore[arg-type]
    frame = pd.DataFrame(columns, pd.Index([names[key] for key in keys], name="term"))
    frame.columns = ordered_index(list(columns), ("model", "quantity"))
    header = ["", *(word for _, quantity, _ in shown for word in (quantity, "se"))]
    spans = {model: sum(2 for each in shown if each[0] == model) for model, _, _ in shown}
    return frame, Table("Coefficients", header, cells, list(spans.items()))


def _statistics(frame: pd.DataFrame) -> Table:
    rows = []
    for name, row in zip(frame.index, frame.to_dict("records"), strict=True):
        mark = "*" * (row["likelihood"] == "partial")
        counts = [f"{row['nobs']:,}", str(row["n_params"])]
        fits = [f"{mark}{row['llf']:.2f}", f"{mark}{row['aic']:.1f}"]
        order = ABSENT if np.isnan(row["concordance"]) else fixed(row["concordance"], 3)
        rows.append([name, row["family"], *counts, *fits, order])
    header = ["", "family", "rows", "parameters", "log-likelihood", "AIC", "concordance"]
    return Table("Statistics", header, rows)
