"""A long text table takes a faster way, which must read what the usual one does."""

import numpy as np
import pandas as pd
import pytest

from phasorlens.data.files import delimited
from phasorlens.data.recordings.shapes import is_heading


@pytest.mark.parametrize("delimiter", [",", ";", "\t", ", "])
@pytest.mark.parametrize("odd", ["1", "", "NaN", "#N/A", "0x10", "+2e-3", "true", "bad", "inf"])
def test_both_ways_read_the_same(monkeypatch, delimiter, odd):
    values = np.random.default_rng(0).normal(size=1200).tolist()
    rows = [[str(1_700_000_000_000_000_001 + k), repr(v), "7"] for k, v in enumerate(values)]
    rows[900][2] = odd
    lines = [delimiter.join(row) for row in [["time", "gen1.p", "gen1.q"], *rows]]

    def read():
        return delimited.parse_delimited(iter(lines), len(lines), "a file", is_heading).cells

    fast = read()
    monkeypatch.setattr(delimited, "_MANY_ROWS", len(lines))
    pd.testing.assert_frame_equal(fast, read(), check_exact=True)
    assert fast["gen1.p"].tolist() == values
