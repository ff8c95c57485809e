"""Example data from R's survival package. Their sources and codebooks are in datasets/README.md."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_colon", "load_lung"]

_COLON_LEVELS = {
    "rx": ["Obs", "Lev", "Lev+5FU"],
    "sex": ["female", "male"],
    "differ": ["well", "moderate", "poor"],
    "extent": ["submucosa", "muscle", "serosa", "cstruct"],
    "surg": ["short", "long"],
}


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)


def load_colon() -> pd.DataFrame:
    """Load the colon cancer trial of adjuvant chemotherapy: time to death, complete rows.

    Returns
    -------
    pandas.DataFrame
        888 patients. `time` is in days, and `status` is 1 for a death. `rx`, `sex`, `differ`,
        `extent` and `surg` are categoricals. `obstruct`, `perfor`, `adhere` and `node4` are
        0/1 flags. `age` is in years, and `nodes` counts the positive lymph nodes.

    Examples
    --------
    >>> from haftreg.datasets import load_colon
    >>> colon = load_colon()
    >>> len(colon), int(colon.status.sum())
    (888, 430)
    """
    dtypes = {name: pd.CategoricalDtype(levels) for name, levels in _COLON_LEVELS.items()}
    return _read("colon.csv").astype(dtypes)


def load_lung() -> pd.DataFrame:
    """Load the NCCTG advanced lung cancer data, exactly as R has them.

    Returns
    -------
    pandas.DataFrame
        228 patients. `time` is in days, and `status` is 1 for censored and 2 for a death.
        Several names have dots, and several columns have missing values.

    Examples
    --------
    >>> from haftreg.datasets import load_lung
    >>> load_lung().shape
    (228, 10)
    """
    return _read("lung.csv")
