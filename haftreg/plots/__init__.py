"""Figures. Those of one fit are under `fit.plot`; the one here sets several side by side."""

from haftreg.plots.goodness import goodness_of_fit

__all__ = ["goodness_of_fit"]
