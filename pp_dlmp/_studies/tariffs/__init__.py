"""DLMP beside tariffs, and beside what operators do today: the paper's figure 12, and more."""

from .compare import compare_tariffs as compare_tariffs
from .comparison import TariffComparison as TariffComparison
