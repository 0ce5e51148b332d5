"""The limit on a file's size, and the quick way through plain numbers."""

from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pytest

from pp_dlmp import InputError, read_emissions, read_prices, read_profiles

ELEMENTS = pd.DataFrame({"name": ["a", "b"]})


@pytest.mark.parametrize(
    "read", [read_prices, read_emissions, partial(read_profiles, elements=ELEMENTS)]
)
def test_a_file_past_the_limit_is_refused_unread(tmp_path, read):
    path = tmp_path / "big.csv"
    with path.open("wb") as file:
        file.truncate(251 * 10**6)
    with pytest.raises(
        InputError, match="big.csv: .* 251 MB, and the limit is 250 MB.*max_file_mb="
    ):
        read(path)
    path.write_text("a\n" + "1\n" * 600)
    with pytest.raises(InputError, match="limit is 0.001 MB"):
        read(path, max_file_mb=0.001)
    assert len(read(path, max_file_mb=float("inf"))) == 600


def test_a_workbook_counts_with_its_unpacked_size(tmp_path):
    path = tmp_path / "big.xlsx"
    pd.DataFrame({"price": [1] * 1000}).to_excel(path, index=False)
    assert path.stat().st_size < 30_000
    with pytest.raises(InputError, match="unpacks to"):
        read_prices(path, max_file_mb=0.03)


@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}])
def test_units_shift_the_decimal_point_exactly(tmp_path, dialect):
    written = np.random.default_rng(0).uniform(-2000, 2000, (500, 2)).round(3)
    path = tmp_path / "loads.csv"
    pd.DataFrame(written, columns=["a [kW]", "b [GW]"]).to_csv(path, index=False, **dialect)
    profiles = read_profiles(path, ELEMENTS)
    for column, exponent in enumerate([-3, 3]):
        exact = [float(Decimal(str(value)).scaleb(exponent)) for value in written[:, column]]
        assert list(profiles[column]) == exact


def test_one_column_settles_the_mark_of_another(tmp_path):
    path = tmp_path / "loads.csv"
    path.write_text("a;b\n1.234;2,5\n5.678;1\n")
    assert read_profiles(path, ELEMENTS).to_dict("list") == {0: [1234, 5678], 1: [2.5, 1]}
