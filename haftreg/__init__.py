"""Heteroscedastic accelerated failure time regression. Start with `haft`."""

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
