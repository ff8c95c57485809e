"""A thousand random formulas, whose rows and columns R has given."""

import json
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

from haftreg import HaftError
from haftreg.data.frame import Frame
from haftreg.design.matrices import code
from haftreg.storage.codec import decode, encode
from haftreg.storage.designs import read_design, write_design
from tests.design.random_formulas import ANSWERS, as_dict, build, load_data, verdict

DF = load_data()


@pytest.fixture(scope="module")
def built():
    """R's answer with our sample and design, for each formula that we do not refuse."""
    found = []
    for answer in map(json.loads, ANSWERS.read_text().splitlines()):
        try:
            found.append((answer, *build(answer["formula"], DF)))
        except HaftError as error:
            print(answer["formula"], error)
    return found


def test_rows_and_columns_are_those_of_r(built):
    verdicts = {case[0]["formula"]: verdict(*case) for case in built}
    assert not {text: said for text, said in verdicts.items() if said.startswith("other")}
    assert len(verdicts) >= 980
    assert Counter(verdicts.values())["agrees"] >= 850


@pytest.mark.filterwarnings("ignore:Some values lie outside")
def test_a_saved_design_codes_one_row_from_a_dict_as_the_fit_did(built):
    rows = [Frame.of(as_dict(DF, position)) for position in range(len(DF))]
    for i, (answer, sample, design) in enumerate(built):
        section = decode(json.loads(json.dumps(encode(write_design(design)), allow_nan=False)))
        loaded = read_design(section, str(design.formula), lambda formula: formula.parts, {})
        assert loaded.location.names == design.location.names
        place, fitted = i % len(sample), design.fitted(sample)
        alone = code(loaded, rows[sample.positions[place]]).matrices
        assert_allclose(
            np.hstack([*alone.columns["location"], *alone.offsets.values()]),
            [each[place] for each in (*fitted.columns["location"], *fitted.offsets.values())],
            rtol=1e-9,
            atol=1e-12,
            err_msg=answer["formula"],
        )
