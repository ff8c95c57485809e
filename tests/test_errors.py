"""The package's warnings."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from haftreg.errors import DataWarning, held_warnings, warn


def test_warnings_are_held_in_one_thread_alone_and_for_a_time():
    with pytest.warns(DataWarning) as given, held_warnings() as held:
        warn("ours")
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warn, "another thread's").result()
    assert [str(each) for each in held] == ["ours"]
    assert [str(each.message) for each in given] == ["another thread's"]
    with pytest.warns(DataWarning, match="afterwards"):
        warn("afterwards")
