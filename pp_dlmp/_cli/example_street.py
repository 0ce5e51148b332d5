"""The rows of the example's workbook: the village's customers on a cool day."""

from collections.abc import Sequence

import numpy as np

from .._workbook.template import Rows

_FLATS = "flats"


def street_rows(prices: Sequence[float]) -> dict[str, Rows]:
    hour = np.arange(24)

    def peak(at: float, hours: float) -> np.ndarray:
        return np.exp(-(((hour - at) / hours) ** 2))

    def rows(headers: str, *cells: tuple[object, ...]) -> Rows:
        return [dict(zip(headers.split(", "), row, strict=True)) for row in cells]

    series = {
        "price [EUR/MWh]": np.array(prices),
        "homes [kW]": 12 + 10 * peak(7, 2) + 25 * peak(19, 3),
        "sun [kW]": 90 * peak(13, 3),
        "heat flats [kW]": 30 + 20 * peak(7, 2) + 12 * peak(19, 3),
        "heat farm [kW]": 8 + 5 * peak(6, 2),
        "air cop": 2.7 + 0.9 * peak(14, 5),
    }
    return {
        "heat_pump": rows(
            "name, bus, site, max_p [kW], heat_demand [kW], cop, store [kWh], store_loss [1/h]",
            ("flats' heating", "substation", _FLATS, 20, "heat flats", "air cop", 80, 0.005),
            ("farm heating", "farm", None, 5, "heat farm", 3.8, 20, 0.01),
        ),
        "ev_aggregator": rows(
            "name, bus, site, charger [kW], unmet_cost [money/MWh]",
            ("flats' wallboxes", "substation", _FLATS, 11, 800),
            ("farm wallbox", "farm", None, 7.4, 800),
        ),
        "stays": rows(
            "fleet, name, plug in, plug out, energy [kWh]",
            ("flats' wallboxes", "car 1", "17:20", "06:45", 24.5),
            ("flats' wallboxes", "car 2", "18:05", "07:30", 31),
            ("flats' wallboxes", "visitor", "12:10", "12:50", 5),
            ("farm wallbox", "pickup", "19:40", "05:15", 28),
        ),
        "site": rows("name, max_import [kW], import_fee [money/MWh]", (_FLATS, 45, 90)),
        "load": rows("name, site, p [kW]", ("homes", _FLATS, "homes")),
        "battery": rows("name, site", ("battery", _FLATS)),
        "sgen": rows("name, max_p [kW]", ("roof PV", "sun")),
        "ext_grid": rows("buy_price [money/MWh], peak_price [money/kW]", ("price", 0.2)),
        "series": [
            {"time": f"{step:02}:00"}
            | {name: round(values[step], 2) for name, values in series.items()}
            for step in hour
        ],
    }
