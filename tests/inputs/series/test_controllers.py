"""ConstControl's time series, against what pandapower itself writes at each step."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import quietly, series, short_feeder, warnings_of
from numpy.testing import assert_allclose
from pandapower import toolbox
from pandapower.control import ConstControl
from pandapower.control.run_control import get_controller_order
from pandapower.timeseries import DFData

import pp_dlmp as dlmp

SHAPES = pd.DataFrame({"a": [1, 0.5, 0.2, 1], "b": [0.3, 0.6, 0.9, 0.1]})


def two_loads():
    net = short_feeder([40, 50, 140, 90])
    pp.create_load(net, 1, 0.1)
    return net


def control(net, elements, names, data=SHAPES, kind=ConstControl, source=DFData, **options):
    return kind(net, "load", "p_mw", elements, names, source(data), **options)


class Doubling(ConstControl):
    def time_step(self, net, time):
        super().time_step(net, time)
        net.load.loc[self.element_index, "p_mw"] *= 2


class Reversed(DFData):
    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        return super().get_time_step_value(3 - time_step, profile_name, scale_factor)


@pytest.mark.parametrize(
    "build",
    [
        lambda net: (control(net, 0, "a", order=5), control(net, 0, "b", order=0)),
        lambda net: (control(net, 0, "a", level=2), control(net, 0, "b", level=1, order=9)),
        lambda net: (control(net, 0, "a", level=[0, 3]), control(net, [0, 1], ["b", "b"], level=2)),
        lambda net: control(net, [0, 1], ["a", "b"], scale_factor=net.load["p_mw"].copy()),
        lambda net: control(net, [1, 0], ["a", "b"], scale_factor=net.load["p_mw"].copy()),
        lambda net: control(net, [0, 1], ["a", "b"], scale_factor=np.array([2.0, 0.5])),
        lambda net: control(net, 0, "a", SHAPES.iloc[[2, 0, 3, 1]]),
        lambda net: control(net, [0], ["a"], kind=Doubling),
        lambda net: control(net, 0, "a", source=Reversed, scale_factor=0.5),
    ],
)
def test_the_market_reads_what_pandapower_writes(build):
    net = two_loads()
    build(net)
    theirs, expected = copy.deepcopy(net), []
    for step in range(4):
        for level in get_controller_order(theirs, theirs.controller)[1]:
            for controller, _ in level:
                controller.time_step(theirs, step)
        expected.append(theirs.load["p_mw"].tolist())
    dlmp.run_market(net)
    assert_allclose(series(net, "res_load", "p_mw"), expected)


class WithReactive(ConstControl):
    def time_step(self, net, time):
        super().time_step(net, time)
        net.load.loc[1, "q_mvar"] = 0.1 * (time == 1)


def test_a_second_cell_that_a_controller_writes_is_named_until_it_has_a_profile():
    net = two_loads()
    control(net, 0, "a", kind=WithReactive)
    said = warnings_of(dlmp.run_market, net)
    assert "load.q_mvar, index 1: controller 0 writes this too" in said and "p_mw" not in said
    dlmp.set_profile(net, "load", "q_mvar", {1: [0, 0.1, 0, 0]})
    assert warnings_of(dlmp.run_market, net) == ""


def test_a_controller_that_makes_up_its_own_values_is_named():
    WithReactive(net := two_loads(), "load", "p_mw", 0)
    assert "0 (WithReactive): the market does not run it" in warnings_of(dlmp.run_market, net)


def dated(start, hours, zone):
    net = short_feeder(np.full(24, 50.0))
    dlmp.set_horizon(net, pd.date_range("2025-06-01", periods=24, freq="h", tz="Europe/Berlin"))
    times = pd.date_range(start, periods=hours, freq="h", tz=zone)
    control(net, 0, "a", pd.DataFrame({"a": np.arange(hours) / 50}, times))
    return net


@pytest.mark.parametrize(
    ("start", "hours", "zone", "is_sure"),
    [
        ("2025-06-01", 24, "Europe/Berlin", True),
        ("2025-05-31", 72, "Europe/Berlin", True),
        ("2025-06-01", 24, None, True),
        ("2025-05-31", 72, None, False),
        ("2025-05-31 07:00", 72, "UTC", False),
    ],
)
def test_a_saved_controller_keeps_its_times_or_says_what_it_assumed(start, hours, zone, is_sure):
    net = dated(start, hours, zone)
    back = quietly(pp.from_json_string, pp.to_json(net))
    assert ("lost its data's time zone" not in warnings_of(dlmp.run_market, back)) == is_sure
    assert_allclose(series(back, "res_load", "p_mw"), series(net, "load", "p_mw"))


def controlled(mw, loads):
    net = short_feeder([40, 50, 140, 90], load_mw=0.1)
    pp.create_loads(net, [1] * (loads - 1), 0.1)
    control(net, 0, "a", pd.DataFrame({"a": [mw] * 4}))
    return net


@pytest.mark.parametrize("loads", [(1, 1), (3, 2), (2, 3)])
def test_merged_controllers_follow_their_elements(loads):
    nets = controlled(2.0, loads[0]), controlled(0.5, loads[1])
    both = quietly(toolbox.merge_nets, *nets, validate=False)
    with pytest.warns(dlmp.MarketWarning, match="controller, index 1: came with the second net"):
        welfare = dlmp.run_market(both).welfare
    assert welfare == pytest.approx(sum(dlmp.run_market(net).welfare for net in nets))


def test_merged_controllers_that_cannot_be_followed_are_named():
    both = quietly(toolbox.merge_nets, controlled(2.0, 1), controlled(0.5, 1), validate=False)
    pp.create_switch(both, 2, 5, "b", closed=False)
    assert "controller, index 1: was renumbered" in warnings_of(dlmp.run_market, both)
    both.controller.at[1, "object"].element_index = 1
    assert warnings_of(dlmp.run_market, both) == ""

    both = quietly(toolbox.merge_nets, two_loads(), controlled(0.5, 1), validate=False)
    assert "now drives the first net's rows" in warnings_of(dlmp.run_market, both)
