import io

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mhe_traffic.io.csv_text import write_csv

NUMBERS = st.floats() | st.integers(-(10**15), 10**15).map(lambda count: count / 1000)
TEXTS = st.none() | st.text('a,"\nß 1', max_size=4)


@given(
    st.lists(st.tuples(NUMBERS, st.floats(-5, 5), st.integers(-9, 10**15), st.booleans(), TEXTS), max_size=6)
)
def test_it_writes_what_pandas_does(lines):
    table = pd.DataFrame(lines, columns=["any", "rounded", "whole", "true", 'a "text", too']).round(
        {"rounded": 3}
    )
    table["any"] += 0.0  # both zeros are one value
    table["gaps"] = table["rounded"].where(table["true"].astype(bool), np.nan)
    table["time"] = pd.Timestamp("2024-06-04 07:00") + pd.to_timedelta(table.index, unit="min")
    text = io.StringIO()
    write_csv(table, text)
    assert text.getvalue() == table.to_csv(index=False, lineterminator="\n")
