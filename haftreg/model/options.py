"""The arguments of haft() that need no data."""

from dataclasses import dataclass, field
from typing import Any

from haftreg.distributions.families import DEGREES_OF_FREEDOM, FAMILIES, Family, family_of
from haftreg.engine.fitting.maximize import Control
from haftreg.errors import HaftError, check_between, check_choice, check_flag, check_whole

_OTHER_NAMES = {
    "normal": "gaussian",
    "loggaussian": "lognormal",
    "lnorm": "lognormal",
    "llogis": "loglogistic",
    "exp": "exponential",
    "generalizedgamma": "gengamma",
}


@dataclass(frozen=True)
class Options:
    """What the user chose, beyond the formula and the rows."""

    dist: str = "lognormal"
    t_df: float | None = None
    robust: bool = False
    control: Control = field(default_factory=Control)
    reml: bool = False
    flexible: bool = False
    truncation: str | None = None
    is_truncation_guessed: bool = False
    """Whether the fit chose the truncation from its rows, in which case an update chooses again."""

    @property
    def family(self) -> Family:
        return self.family_at(None)

    def family_at(self, anchor: float | None) -> Family:
        """Return the family. A flexible one has the anchor that a fit chose."""
        family = family_of(self.dist, self.t_df)
        return family.made_flexible(anchor) if self.flexible and family.shape is None else family

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of haft() that give these options."""
        return {
            "dist": self.dist,
            "t_df": self.t_df,
            "robust": self.robust,
            "reml": self.reml,
            "flexible": self.flexible,
            "truncation": self.truncation,
            **vars(self.control),
        }

    def changed(self, **changes: Any) -> "Options":
        """Change some arguments of haft(). Fixed degrees of freedom stay with the t families."""
        arguments = self.arguments
        if self.is_truncation_guessed:
            arguments["truncation"] = None
        if not _is_t(changes.get("dist", self.dist)):
            arguments["t_df"] = None
        return read_options(**arguments | changes)


def read_options(
    *,
    dist: str,
    t_df: float | None,
    robust: bool,
    reml: bool,
    flexible: bool,
    truncation: str | None,
    method: str,
    max_iter: int | None,
    tol: float | None,
) -> Options:
    _check_dist(dist)
    check_choice("method", method, ("auto", "ecm"))
    if truncation is not None:
        check_choice("truncation", truncation, ("row", "group"))
    if t_df is not None:
        if not _is_t(dist):
            raise HaftError(f"t_df is for dist='logt' and dist='t', not dist={dist!r}.")
        check_between("t_df", t_df, 0)
        t_df = float(t_df)
    if max_iter is not None:
        check_whole("max_iter", max_iter, 1)
        max_iter = int(max_iter)
    if tol is not None:
        check_between("tol", tol, 0, 1)
        tol = float(tol)
    for name, flag in (("robust", robust), ("reml", reml), ("flexible", flexible)):
        check_flag(name, flag)
    control = Control(method, max_iter, tol)
    return Options(dist, t_df, bool(robust), control, bool(reml), bool(flexible), truncation)


def _is_t(dist: Any) -> bool:
    return isinstance(dist, str) and dist in FAMILIES and FAMILIES[dist].shape is DEGREES_OF_FREEDOM


def _check_dist(dist: Any) -> None:
    """Refuse an unknown family. The nearest spelling of 'normal' would be the wrong hint."""
    if isinstance(dist, str) and dist == "flexible":
        raise HaftError("To let the data bend the law, name a family and pass flexible=True.")
    letters = "".join(filter(str.isalpha, str(dist).casefold()))
    if letters in _OTHER_NAMES:
        ours = _OTHER_NAMES[letters]
        scale = "log time" if FAMILIES[ours].log else "time itself"
        raise HaftError(f"dist={dist!r} has another name here. Did you mean {ours!r}, for {scale}?")
    check_choice("dist", dist, FAMILIES)
