"""The rows of the depot's workbook: 20 vans and an office, from noon to noon, without a grid."""

from collections.abc import Sequence

import pandas as pd

from .._workbook.template import Rows

_NOON = pd.Timestamp("2025-06-18 12:00")
_TIME = "%Y-%m-%d %H:%M"


def depot_rows(prices: Sequence[float]) -> dict[str, Rows]:
    def stay(van: int, arrival_h: float, departure_h: float, kwh: float) -> dict[str, object]:
        times = (f"{_NOON + pd.Timedelta(hours=h):{_TIME}}" for h in (arrival_h, departure_h))
        cells = f"van {van + 1}", *times, kwh
        return dict(zip(("name", "arrival", "departure", "energy [kWh]"), cells, strict=True))

    nights = [stay(n, 4 + n % 7 / 2, 17.5 + n // 5 / 2, 24 + 7 * n % 25) for n in range(20)]
    lunches = [stay(n, 0.5, 1.5, 8) for n in range(2)]
    connection = {"name": "grid", "max_p [kW]": 150, "buy_price [money/MWh]": "price"}
    return {
        "stays": nights + lunches,
        "ev_aggregator": [{"name": "vans", "charger [kW]": 11}],
        "load": [{"name": "office", "p [kW]": "office"}],
        "ext_grid": [connection | {"peak_price [money/kW]": 0.1}],
        "series": [
            {
                "time": f"{time:{_TIME}}",
                "price [EUR/MWh]": prices[time.hour],
                "office [kW]": 15 if 7 <= time.hour < 18 else 4,
            }
            for time in pd.date_range(_NOON, periods=96, freq="15min")
        ],
    }
