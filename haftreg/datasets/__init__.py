"""Example data from R's survival package. Their sources and codebooks are in datasets/README.md."""

from importlib.resources import files

import pandas as pd

__all__ = [
    "load_capacitor",
    "load_colon",
    "load_fans",
    "load_gbsg",
    "load_heart",
    "load_lung",
    "load_mgus2",
    "load_rats",
    "load_rotterdam",
]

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


def load_rats() -> pd.DataFrame:
    """Load the litter-matched experiment on tumours in rats.

    Returns
    -------
    pandas.DataFrame
        300 rats, three from each `litter`. `status` is 1 for a tumour at `time`, `rx` is 1 for
        the litter's treated rat, and `sex` is "f" or "m".

    Examples
    --------
    >>> from haftreg.datasets import load_rats
    >>> rats = load_rats()
    >>> len(rats), int(rats.litter.nunique()), int(rats.status.sum())
    (300, 100, 42)
    """
    return _read("rats.csv")


def load_heart() -> pd.DataFrame:
    """Load the Stanford heart transplant data, in start-stop rows.

    Returns
    -------
    pandas.DataFrame
        172 rows of 103 patients, named by `id`. `start` and `stop` are in days, and `event` is 1
        for a death. `transplant` and `surgery` are 0/1 flags. `age` is in years less 48, and
        `year` dates the patient's acceptance.

    Examples
    --------
    >>> from haftreg.datasets import load_heart
    >>> heart = load_heart()
    >>> len(heart), int(heart.transplant.sum()), int(heart.event.sum())
    (172, 69, 75)
    """
    return _read("heart.csv")


def load_mgus2() -> pd.DataFrame:
    """Load the Mayo Clinic's monoclonal gammopathy data, where death competes with progression.

    Returns
    -------
    pandas.DataFrame
        1,384 patients. `pstat` is 1 for progression at `ptime`, and `death` is 1 for a death at
        `futime`. Both times are in months. `sex` is "F" or "M". `hgb`, `creat` and `mspike` have
        missing values.

    Examples
    --------
    >>> from haftreg.datasets import load_mgus2
    >>> mgus = load_mgus2()
    >>> len(mgus), int(mgus.pstat.sum()), int(mgus.death.sum())
    (1384, 115, 963)
    """
    return _read("mgus2.csv")


def load_capacitor() -> pd.DataFrame:
    """Load the life test of glass capacitors at two temperatures and four voltages.

    Returns
    -------
    pandas.DataFrame
        64 capacitors, eight at each `temperature` (in Celsius) and `voltage`. `status` is 1 for
        a failure at `time`.

    Examples
    --------
    >>> from haftreg.datasets import load_capacitor
    >>> capacitor = load_capacitor()
    >>> len(capacitor), int(capacitor.status.sum())
    (64, 32)
    """
    return _read("capacitor.csv")


def load_fans() -> pd.DataFrame:
    """Load the field data on diesel engine fans, which R calls `genfan`.

    Returns
    -------
    pandas.DataFrame
        70 fans. `status` is 1 for a failure after `hours` of service, and 0 for a fan that was
        still running then.

    Examples
    --------
    >>> from haftreg.datasets import load_fans
    >>> fans = load_fans()
    >>> len(fans), int(fans.status.sum()), int(fans.hours.sum())
    (70, 12, 344440)
    """
    return _read("fans.csv")


def load_rotterdam() -> pd.DataFrame:
    """Load the Rotterdam tumour bank's patients with primary breast cancer.

    Returns
    -------
    pandas.DataFrame
        2,982 patients. `rtime` is the days to a relapse (`recur`), and `dtime` to death (`death`).
        `size` is a categorical.

    Examples
    --------
    >>> from haftreg.datasets import load_rotterdam
    >>> rotterdam = load_rotterdam()
    >>> len(rotterdam), int(rotterdam.recur.sum()), int(rotterdam.death.sum())
    (2982, 1518, 1272)
    """
    return _read("rotterdam.csv").astype({"size": pd.CategoricalDtype(["<=20", "20-50", ">50"])})


def load_gbsg() -> pd.DataFrame:
    """Load the German Breast Cancer Study Group's trial in node-positive breast cancer.

    Returns
    -------
    pandas.DataFrame
        686 patients. `rfstime` is the days to a relapse or death, for which `status` is 1.

    Examples
    --------
    >>> from haftreg.datasets import load_gbsg
    >>> gbsg = load_gbsg()
    >>> len(gbsg), int(gbsg.status.sum())
    (686, 299)
    """
    return _read("gbsg.csv")
