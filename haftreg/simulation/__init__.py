"""The paper's simulation study: its data, the study itself, and its two figures."""

from haftreg.simulation.scenario import Scenario
from haftreg.simulation.study import plot_coverage, plot_rmse, run_study

__all__ = ["Scenario", "plot_coverage", "plot_rmse", "run_study"]
