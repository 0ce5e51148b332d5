"""The units in which plots and reports show power, energy and money."""

import re
from typing import NamedTuple

_MEGA = re.compile(r"(?<!/)(?<!per )\bM(?=(?:Wh?|var|VA)\b)")


class Units(NamedTuple):
    """Prices stay per MWh on any grid, as the user gave them."""

    currency: str = ""
    is_kilo: bool = False

    @property
    def scale(self) -> float:
        """Return the factor from MW, MWh, Mvar or MVA."""
        return 1e3 if self.is_kilo else 1.0

    def label(self, text: str) -> str:
        """Turn MW into kW, and so on, where the grid calls for it."""
        return _MEGA.sub("k", text) if self.is_kilo else text

    @property
    def price(self) -> str:
        return f"{self.currency}/MWh" if self.currency else "per MWh"

    def price_axis(self, what: str = "Price") -> str:
        return f"{what}{' in' * bool(self.currency)} {self.price}"

    @property
    def money_per_step(self) -> str:
        return f"{self.currency or 'Money'} per step"
