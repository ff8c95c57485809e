"""A summary and a comparison say the same of how a fit was estimated, and what they say holds."""

import numpy as np
import pytest

import haftreg
from haftreg import haft
from haftreg.datasets import load_rats
from tests.report.reading import prose
from tests.support import S

RATS = load_rats()
CORRECTED = "The estimates are corrected"
SAID = {
    CORRECTED: {"reml", "reml, groups", "reml, pooled"},
    "The standard errors are sandwich estimates.": {"robust"},
    "sandwich estimates over 100 clusters": {"clusters"},
    "bias-reduced sandwich estimates": {"reml, clusters"},
    "Satterthwaite's degrees of freedom": {"reml, clusters", "reml, groups"},
    "with the residual df": {"reml"},
    "those of the maximum-likelihood fit": {"reml", "reml, groups"},
    "The test of the sd and": {"reml, groups"},
    "so there is no likelihood": {"pooled", "reml, pooled"},
}


def fit_of(name, **options):
    formula = S + ("rx + (1 | litter)" if "groups" in name else "rx")
    options = {"reml": "reml" in name, "robust": "robust" in name, **options}
    if "clusters" in name:
        options["cluster"] = "litter"
    if "pooled" not in name:
        return haft(formula, RATS, **options)
    imputations = [RATS.assign(rx=RATS.rx.mask(RATS.index < 6, guess)) for guess in (0, 1)]
    return haftreg.pool([haft(formula, data, **options) for data in imputations])


@pytest.mark.parametrize("name", ["plain", "groups", *sorted(set().union(*SAID.values()))])
def test_each_table_names_the_departures_from_maximum_likelihood(name):
    fit = fit_of(name)
    expected = [words for words, names in SAID.items() if name in names]
    for report in (fit.summary(), haftreg.compare({"plain": fit_of("plain"), "this": fit})):
        assert [words for words in SAID if words in prose(report)] == expected

    has_moved = not np.allclose(fit.params, fit_of(name, reml=False).params, rtol=1e-9)
    assert has_moved == (CORRECTED in expected)


@pytest.mark.lifelines
def test_the_peers_of_a_fit_with_sandwich_errors_have_them_too():
    everyone = "CPH, AFT, AFT (haftreg): The standard errors are sandwich estimates"
    assert f"{everyone}." in prose(fit_of("robust").compare())
    assert f"{everyone} over 100 clusters." in prose(fit_of("clusters").compare())
    assert "sandwich" not in prose(fit_of("plain").compare())


@pytest.mark.lifelines
def test_a_users_own_lifelines_fit_with_sandwich_errors():
    from lifelines import CoxPHFitter, WeibullAFTFitter

    rows = {"df": RATS, "duration_col": "time", "event_col": "status", "formula": "rx"}
    fits = {
        "plain": CoxPHFitter().fit(**rows),
        "clusters": CoxPHFitter().fit(**rows, cluster_col="litter"),
        "robust": WeibullAFTFitter().fit(**rows, robust=True),
    }
    assert "- clusters, robust: The standard errors are sandwich" in prose(haftreg.compare(fits))
