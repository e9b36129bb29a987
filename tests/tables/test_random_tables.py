import numpy as np
import pytest

from tests.tables.random_tables import random_table, read_back, rows_counted
from xvae_xr.tables.cells import files


@pytest.mark.parametrize("seed", range(4))
def test_every_value_is_read_back_and_every_row_is_counted(seed, tmp_path, monkeypatch):
    rng, path = np.random.default_rng(seed), tmp_path / "table.csv"
    monkeypatch.setattr(files, "_CHARACTERS_AT_ONCE", 100 if seed % 2 else 10**6)
    monkeypatch.setattr(files, "_FEWEST_LINES", 25)
    for _ in range(50):
        written = random_table(rng)
        path.write_bytes(written.content)
        table, values, _ = read_back(path)
        assert values == written.values
        assert rows_counted(table) == written.lines
