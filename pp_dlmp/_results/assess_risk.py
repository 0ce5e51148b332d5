"""The risk of a cleared result."""

from .._errors import InputError
from .._inputs.series.samples import pointers
from .._inputs.tables.cells import check_format
from .._risk.assessment import RiskAssessment, assess
from .._risk.deviations import read_deviations
from .._risk.outcomes import Outcomes
from .._types import Net
from .result import MarketResult


def assess_risk(result: MarketResult, net: Net | None = None) -> RiskAssessment:
    """Find how often a cleared schedule breaks the grid's limits when the forecasts are wrong.

    Each sample from `set_samples` goes through the AC power flow. A dispatched generator delivers
    the smaller of its schedule and its available power. All other participants keep to their
    schedules, and the upstream grid takes the difference.

    Args:
        result: What `run_market` returned.
        net: A net whose samples to use; nothing else is read from it. By default the samples are
            those that the net had when it was cleared.

    Returns:
        The probability that each limit breaks, and the cost and emissions of each sample.

    Raises:
        InputError: There are no samples, or they do not fit the net that was cleared.

    Example:
        >>> assess_risk(run_market(net)).limits  # doctest: +SKIP
    """
    if not isinstance(result, MarketResult):
        raise InputError("assess_risk takes what run_market returned.")
    if net is None and not any(pointers(result._net)):
        raise InputError(
            "The net had no samples when it was cleared. Give it some with set_samples, and call "
            "assess_risk(result, net)."
        )
    check_format(sampled := result._net if net is None else net)
    deviations = read_deviations(result._market, result._net, sampled)
    outcomes = Outcomes(result._market, result._dispatch, result._flow, result._vm_pu, *deviations)
    return assess(outcomes, result.welfare, result.carbon.emissions_t)
