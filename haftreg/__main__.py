"""The demo: fit the paper's models to the colon trial, and print them."""

from typing import Any

from haftreg import compare, cox, haft
from haftreg.datasets import load_colon

_SHARED = (
    "Surv(time, status) ~ rx + sex + age + obstruct + perfor + adhere + nodes + differ + extent"
    " + surg + node4 + I(nodes^2) + obstruct:perfor + age:differ + sex:age + rx:sex"
)
_AFT = f"{_SHARED} + age:adhere + adhere:differ"
_COX = f"{_SHARED} + rx:obstruct + adhere:nodes"


def _main() -> None:
    colon = load_colon()
    fits: dict[str, Any] = {"AFT": haft(_AFT, colon), "HAFT": haft(f"{_AFT} | rx", colon)}
    print(*fits.values(), sep="\n\n\n", end="\n\n\n")
    closing = "AIC for log time: " + ", ".join(f"{k} {fit.aic_log:.1f}" for k, fit in fits.items())
    try:
        fits = {"CPH": cox(_COX, colon), **fits}
    except ImportError as error:
        closing += f"\n\nThe Cox model is left out. {error}"
    print(compare(fits), closing, sep="\n\n")


if __name__ == "__main__":
    _main()
