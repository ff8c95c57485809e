"""Hand our rows and columns to lifelines, and read its failures."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.sample import Sample
from haftreg.engine.observations import EXACT
from haftreg.errors import HaftError, foreign_warnings


def require_lifelines() -> Any:
    try:
        import lifelines
    except ImportError:
        raise ImportError(
            "Cox fits and comparisons need lifelines, the extra `compare`. "
            "Install it with: pip install lifelines"
        ) from None
    return lifelines


def lifelines_table(
    columns: Mapping[str, Array], roles: Mapping[str, Array | None]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Join covariates and the columns that play a role, each under the name of its argument."""
    present = {role: values for role, values in roles.items() if values is not None}
    names = {role: f"({role.removesuffix('_col')})" for role in present}
    return pd.DataFrame({**columns, **{names[r]: values for r, values in present.items()}}), names


def time_roles(sample: Sample) -> dict[str, Array | None]:
    times = sample.times
    return {
        "duration_col": times.time,
        "event_col": times.kind == EXACT,
        "entry_col": times.entry,
        "weights_col": sample.weights,
    }


def run(fit: Callable[[], Any]) -> tuple[Any, list[str]]:
    """Run a lifelines fit. Return it with its warnings' first lines, or raise a HaftError."""
    with foreign_warnings() as caught, np.errstate(all="ignore"):
        try:
            fitter = fit()
        except Exception as error:
            raise HaftError(f"lifelines failed: {_first_line(error)}") from error
    return fitter, [_first_line(warning.message) for warning in caught]


def _first_line(error: Exception | str) -> str:
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[0].split(". ")[0].rstrip(".") + "."
