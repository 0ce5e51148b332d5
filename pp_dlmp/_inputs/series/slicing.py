"""Copies of a net that hold only some of its steps."""

from ..._types import Net
from ..market.bids import cut_bids
from ..tables.cells import working_copy
from ..tables.reader import Reader
from .controllers import without_time_series
from .horizon import write_horizon
from .profiles import PLANNED, Profiles, drop_profiles, store_profiles, whole_columns, write_step
from .samples import drop_samples, read_samples


class Slicer:
    """A part has the profiles and samples of its steps. Its levels and stays are the whole's."""

    def __init__(self, net: Net) -> None:
        self.reader = Reader(net)
        self.reader.findings.raise_any()
        self.horizon = self.reader.horizon
        self._bare = working_copy(net)
        self._bare.pop("profiles", None)  # SimBench's whole year
        self._bare.controller = without_time_series(net)
        drop_profiles(self._bare)
        drop_samples(self._bare)
        self._samples = read_samples(net, self.horizon.steps)

    def part(self, start: int, stop: int, profiles: Profiles | None = None) -> Net:
        """`profiles` cover the whole horizon, and stand in for the net's."""
        net, whole = working_copy(self._bare), profiles or self.reader.profiles
        write_horizon(net, self.horizon.part(start, stop))
        cut_bids(net, start, stop)
        profiles = {key: series.iloc[start:stop] for key, series in whole.items()}
        known = {key: series for key, series in profiles.items() if key[1] in net[key[0]]}
        write_step(net, whole_columns(net, known), 0)
        for (table, column), series in profiles.items():
            if column in PLANNED and column in net[table]:
                net[table].loc[series.columns, column] = True
            store_profiles(net, table, column, series.columns, series.to_numpy())
        for (table, column), samples in self._samples.items():
            samples.store_in(net, table, column, range(start, stop))
        return net
