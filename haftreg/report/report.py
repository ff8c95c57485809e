"""The object that a summary or a comparison is shown and exported through."""

from collections.abc import Sequence

import pandas as pd

from haftreg.report.blocks import Block
from haftreg.report.html import to_html
from haftreg.report.latex import to_latex
from haftreg.report.markdown import to_markdown
from haftreg.report.text import to_text


class Report:
    """A report that shows as aligned text in a terminal, and as tables in Jupyter.

    Examples
    --------
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> haft("Surv(time, status) ~ rx | rx", load_colon()).summary()
    Log-normal HAFT regression
    ...
    """

    def __init__(self, title: str, blocks: Sequence[Block], frame: pd.DataFrame) -> None:
        self._title, self._blocks, self._frame = title, tuple(blocks), frame

    def __repr__(self) -> str:
        return to_text(self._title, self._blocks)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_frame(self) -> pd.DataFrame:
        """Return the main table's numbers, unrounded.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> haft("Surv(time, status) ~ rx", load_colon()).summary().to_frame().columns.tolist()
        ['estimate', 'se', 'z', 'p', 'lower', 'upper', 'time_ratio', 'time_ratio_lower',
         'time_ratio_upper']
        """
        return self._frame.copy()

    def to_html(self) -> str:
        """Return the report as a fragment of HTML.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> "<table" in haft("Surv(time, status) ~ rx", load_colon()).summary().to_html()
        True
        """
        return to_html(self._title, self._blocks)

    def to_latex(self) -> str:
        """Return the report as a fragment of LaTeX, for a document that loads booktabs.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> "toprule" in haft("Surv(time, status) ~ rx", load_colon()).summary().to_latex()
        True
        """
        return to_latex(self._title, self._blocks)

    def to_markdown(self) -> str:
        """Return the report as Markdown, with pipe tables.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> "| Intercept |" in haft("Surv(time, status) ~ rx", load_colon()).summary().to_markdown()
        True
        """
        return to_markdown(self._title, self._blocks)
