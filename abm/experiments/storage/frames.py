"""Turns Arrow tables into pandas frames."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

if TYPE_CHECKING:
    import pandas as pd

_FEW_ROWS, _MANY_ROWS = 5000, 100_000


@lru_cache(maxsize=64)
def _blocks(schema: pa.Schema) -> tuple[Any, list[tuple[Any, list[int]]]] | None:
    """The columns as pandas labels them, and the type and places of each block; or None."""
    blank, places = schema.empty_table().to_pandas(), dict[Any, list[int]]()
    for place, kind in enumerate(blank.dtypes):
        numeric = kind in (np.int64, np.float64)
        if not (numeric or hasattr(kind, "__from_arrow__")):
            return None
        places.setdefault((kind, numeric or str(place)), []).append(place)
    return blank.columns, [(kind, own) for (kind, _), own in places.items()]


def to_frame(table: pa.Table) -> pd.DataFrame:
    """As `to_pandas`, whose fixed cost is a large part of a small run's. pandas 3 can spare it."""
    import pandas as pd

    columns, quick = table.columns, len(table) < _FEW_ROWS and not pd.__version__.startswith("2.")
    if not (quick and not any(c.null_count for c in columns) and (plan := _blocks(table.schema))):
        return table.to_pandas(use_threads=len(table) > _MANY_ROWS)
    from pandas.api.internals import create_dataframe_from_blocks

    def block(kind: Any, places: list[int]) -> Any:
        if isinstance(kind, np.dtype):
            return np.array([columns[place].to_numpy() for place in places])
        return kind.__from_arrow__(columns[places[0]])

    blocks = [(block(kind, places), np.array(places)) for kind, places in plan[1]]
    return create_dataframe_from_blocks(blocks, pd.RangeIndex(len(table)), plan[0].copy())
