"""The risk of a cleared result."""

from .._errors import Advice, InputError
from .._inputs.net.samples import pointers
from .._inputs.net.tables import check_format
from .._risk.assessment import RiskAssessment, assess
from .._risk.deviations import read_deviations
from .._risk.outcomes import Outcomes
from .._types import Net
from .result import MarketResult


def assess_risk(result: MarketResult, net: Net | None = None) -> RiskAssessment:
    """Run a result's schedule through the AC power flow of each sample, and say what breaks.

    A dispatched generator delivers the smaller of its schedule and what is available. Everyone
    else keeps to the schedule, and the upstream grid takes the difference. The samples are those
    that the net had when it was cleared, or else those of `net`, of which nothing else is read.
    """
    if not isinstance(result, MarketResult):
        raise InputError("assess_risk takes what run_market returned.")
    if result._flow is None:
        raise InputError(Advice("Samples cannot work with {phases=3}. Clear a balanced grid."))
    if net is None and not any(pointers(result._net)):
        raise InputError(
            "The net had no samples when it was cleared. Give it some with set_samples, and call "
            "assess_risk(result, net)."
        )
    check_format(sampled := result._net if net is None else net)
    deviations = read_deviations(result._market, result._net, sampled)
    outcomes = Outcomes(result._market, result._dispatch, result._flow, result._vm_pu, *deviations)
    return assess(outcomes, result.welfare, result.carbon.emissions_t)
