"""Settings for all the tests, and the names that the docstrings' examples take as imported."""

import importlib.util

import matplotlib
import pytest
from hypothesis import settings

import haftreg
from haftreg.datasets import load_colon, load_lung

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _workplace(doctest_namespace, tmp_path, monkeypatch):
    from matplotlib import pyplot

    doctest_namespace.update(
        haftreg=haftreg, haft=haftreg.haft, load_colon=load_colon, load_lung=load_lung
    )
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def pytest_collection_modifyitems(items):
    if importlib.util.find_spec("lifelines") is None:
        for item in items:
            example = (
                "".join(e.source for e in item.dtest.examples) if hasattr(item, "dtest") else ""
            )
            if item.get_closest_marker("lifelines") or "cox(" in example or ".compare()" in example:
                item.add_marker(pytest.mark.skip(reason="needs lifelines"))
