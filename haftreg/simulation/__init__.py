"""The paper's simulation study: its data, the study itself, and its two figures."""

from haftreg.simulation.figures import plot_coverage, plot_rmse
from haftreg.simulation.scenario import Scenario
from haftreg.simulation.study import run_study

__all__ = ["Scenario", "plot_coverage", "plot_rmse", "run_study"]
