"""The demo: the paper's Table 3, from the colon trial."""

import os
import sys
from typing import Any

from haftreg import compare, cox, haft
from haftreg.datasets import load_colon

_SHARED = (
    "Surv(time, status) ~ rx + sex + age + obstruct + perfor + adhere + nodes + differ + extent"
    " + surg + node4 + I(nodes^2) + obstruct:perfor + age:differ + sex:age + rx:sex"
)
_AFT = f"{_SHARED} + age:adhere + adhere:differ"
_COX = f"{_SHARED} + rx:obstruct + adhere:nodes"


def _demo() -> str:
    colon = load_colon()
    fits: dict[str, Any] = {"AFT": haft(_AFT, colon), "HAFT": haft(f"{_AFT} | rx", colon)}
    criteria = ", ".join(f"{name} {fit.aic_log:.1f}" for name, fit in fits.items())
    closing = f"AIC for log time: {criteria}"
    try:
        fits = {"CPH": cox(_COX, colon), **fits}
    except ImportError as error:
        closing += f"\nThe Cox model is left out. {error}"
    heading = "Table 3 of Wang, You and Lysy (arXiv:1508.05137), refitted to the colon trial."
    return f"{heading}\n\n{compare(fits)}\n\n{closing}"


if __name__ == "__main__":
    try:
        print(_demo(), flush=True)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
