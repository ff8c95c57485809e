"""Heteroscedastic accelerated failure time regression. Start with `haft`."""

import importlib
from types import ModuleType

from haftreg import datasets, plots, simulation
from haftreg._version import __version__
from haftreg.api import anova, compare, haft, load, pool
from haftreg.comparison.comparison import Comparison
from haftreg.competing_risks.result import CompetingRisks, competing
from haftreg.cox_model.result import CoxResult, cox
from haftreg.errors import ConvergenceWarning, DataError, DataWarning, FormulaError, HaftError
from haftreg.quantile_regression.result import CRQResult, crq
from haftreg.replicates.bootstrap import Replicates
from haftreg.result import HAFTResult
from haftreg.validation.report import Validation

__all__ = [
    "CRQResult",
    "Comparison",
    "CompetingRisks",
    "ConvergenceWarning",
    "CoxResult",
    "DataError",
    "DataWarning",
    "FormulaError",
    "HAFTResult",
    "HaftError",
    "Replicates",
    "Validation",
    "__version__",
    "anova",
    "compare",
    "competing",
    "cox",
    "crq",
    "datasets",
    "haft",
    "load",
    "plots",
    "pool",
    "simulation",
]


def __getattr__(name: str) -> ModuleType:
    """Load `haftreg.sklearn`, and with it scikit-learn, only when it is asked for."""
    if name == "sklearn":
        return importlib.import_module("haftreg.sklearn")
    raise AttributeError(f"module 'haftreg' has no attribute {name!r}")
