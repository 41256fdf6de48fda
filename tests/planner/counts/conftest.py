from pathlib import Path

import pandas as pd
import pytest

from hdmap_gym.planner.counts.options import ReadingOptions, TypeSource
from hdmap_gym.planner.counts.reading import read_traffic


@pytest.fixture
def read(tmp_path):
    """The traffic of one type in a table, without the command line around it."""

    def read(table, column="cars", classes=None, **flags):
        path = table if isinstance(table, Path) else tmp_path / "counts.csv"
        if not isinstance(table, Path):
            path.write_text(table.to_csv(index=False) if isinstance(table, pd.DataFrame) else table)
        source = TypeSource(name="car", column=column, classes=classes, share=1)
        return read_traffic(path, [source], ReadingOptions.model_validate(flags))

    return read
