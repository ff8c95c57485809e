"""Ticks for logarithmic axes, in plain numbers. Importing this loads matplotlib."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axis import XAxis

_MULTIPLES = ((1.1, (1.0, 1.5, 2.0, 3.0, 5.0, 7.0)), (2.8, (1.0, 2.0, 5.0)), (2.8, (1.0, 3.0)))
"""The ticks in each decade, the finest first, for a range of under so many decades."""

_DIGITS_IN_A_SPACE = 4.6
"""matplotlib measures an axis in spaces of three times the font's size."""


class PlainLogLocator(ticker.Locator):
    """Put ticks at round numbers, as finely as the range of the axis has room for."""

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        decades = np.log10(vmax / vmin) if vmin > 0 else np.inf
        if decades < 0.5:
            even = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(vmin, vmax)
            return [tick for tick in even if tick > 0]
        for widest, multiples in _MULTIPLES:
            if decades < widest and self._has_room(multiples, vmin, vmax):
                return ticker.LogLocator(subs=multiples, numticks=9).tick_values(vmin, vmax)
        return ticker.LogLocator(numticks=9).tick_values(vmin, vmax)

    def _has_room(self, multiples: tuple[float, ...], vmin: float, vmax: float) -> bool:
        """Say whether the labels would stand apart. Only those side by side can run together."""
        if not isinstance(self.axis, XAxis):
            return True
        nearest = np.diff(np.log10([*multiples, 10])).min() / np.log10(vmax / vmin)
        rounded = (float(f"{x:.2g}") for x in (vmin, vmax))
        longest = max(len(f"{x:,.7g}") for x in rounded)
        return bool(nearest * self.axis.get_tick_space() * _DIGITS_IN_A_SPACE >= longest)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        plain = ticker.LogLocator()
        plain.set_axis(self.axis)
        return plain.nonsingular(v0, v1)


class PlainLogFormatter(ticker.Formatter):
    """Write 2,000 and 0.5, and a power of ten only for numbers that would be long."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if 1e-4 <= x < 1e7:
            return f"{x:,.7g}"
        digits, power = f"{x:.2e}".split("e")
        factor = "" if float(digits) == 1 else rf"{float(digits):g}\times"
        return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"
