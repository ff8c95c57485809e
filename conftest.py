"""Settings for all the tests and examples."""

import gc
import importlib.util

import matplotlib
import pytest
from hypothesis import settings
from matplotlib.layout_engine import ConstrainedLayoutEngine

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
gc.set_threshold(50_000)  # At the default of 700, looking for cycles takes 4% of the time.


@pytest.fixture(autouse=True)
def _workplace(request, tmp_path, monkeypatch):
    from matplotlib import pyplot

    if hasattr(request.node, "dtest"):  # An example must run when pasted, with its own imports.
        request.node.dtest.globs = {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.fixture
def no_layout(monkeypatch):
    """Skip the layout of figures, which is most of their cost, where only their data are read."""
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda self, figure: None)


def pytest_collection_finish():
    gc.freeze()  # The modules and the tests last to the end, so the collector need not visit them.


def pytest_collection_modifyitems(items):
    if importlib.util.find_spec("lifelines") is None:
        for item in items:
            example = (
                "".join(e.source for e in item.dtest.examples) if hasattr(item, "dtest") else ""
            )
            if item.get_closest_marker("lifelines") or "cox(" in example or ".compare()" in example:
                item.add_marker(pytest.mark.skip(reason="needs lifelines"))
