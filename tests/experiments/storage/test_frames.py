import pandas as pd
import pyarrow as pa
import pytest

from abm.experiments.storage.frames import to_frame

PLAIN = {"replicate": [0, 1], "time": [0.5, 1.0], "stage": ["a", "b"], "n": [3, 4], "s": ["x", "y"]}


@pytest.mark.parametrize("rows", [0, 4])
@pytest.mark.parametrize("more", [{}, {"flag": [True, False]}, {"gap": [1, None]}])
def test_a_frame_is_what_arrow_would_make_and_is_the_callers_own(more, rows):
    table = pa.concat_tables([pa.table(PLAIN | more)] * 2).slice(0, rows)
    first = to_frame(table)
    first.loc[:, "n"], first.columns.name = 0, "changed"
    pd.testing.assert_frame_equal(to_frame(table), table.to_pandas())
