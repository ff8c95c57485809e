import numpy as np
import pytest

from haftreg import competing, haft
from haftreg.datasets import load_mgus2


@pytest.fixture(scope="session")
def mgus():
    """The weights and the entries are those of tests/reference/make_competing.R."""
    data = load_mgus2()
    return data.assign(
        cause=np.where(data.pstat == 1, 1, 2 * data.death),
        w=0.5 + data.id % 4,
        entry=np.minimum(data.id % 30, data.ptime - 1),
    )


@pytest.fixture(scope="session")
def fit_both(mgus):
    def fit(terms="age + sex", data=mgus, times="ptime", dist="weibull", **options):
        return {
            name: haft(f"Surv({times}, cause == {k}) ~ {terms}", data, dist=dist, **options)
            for k, name in enumerate(["progression", "death"], start=1)
        }

    return fit


@pytest.fixture(scope="session")
def fits(fit_both):
    return fit_both()


@pytest.fixture(scope="session")
def risks(fits):
    return competing(fits)
