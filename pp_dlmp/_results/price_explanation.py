"""One price, explained in plain lines."""

import pandas as pd

from .._inputs.tables.findings import with_decimals

_NOTABLE = 1e-4  # of the price's parts together
_MOST_LIMITS = 3


def explain_price(
    place: str, parts: pd.Series, binding: pd.DataFrame, exchange: str, tier: int, curves: str
) -> str:
    """`parts` is a row of res_bus; `binding` has that step's limits, and `exchange` its trade.

    `curves` says what more load does through the inverters' curves, if anything.
    """
    if pd.isna(parts["lam_p"]):
        return f"{place} has no price: it is out of service or not supplied."
    share = {str(name)[6:]: value for name, value in parts.drop("lam_p").items()}
    at_source = share["energy"] + share["carbon"] + share.get("peak", 0)
    lines = [f"{place} costs {with_decimals(parts['lam_p'])} per MWh:"]
    is_called = binding.reindex(columns=["called"], fill_value="")["called"] != ""
    scheduled, in_call = binding[~is_called], binding[is_called]
    congested = _limits(binding, "branch", " ") or _limits(in_call, "grid exchange", " ")
    reasons = {
        "energy": f"its worth at the feeding grid, where {exchange}"
        + _limits(scheduled, "grid exchange", "; "),
        "carbon": f"a MWh bought adds to the carbon account, which is in tier {tier}",
        "peak": "the import is at its peak, which a MWh more would raise",
        "loss": _loss_reason(share["loss"], at_source),
        "congestion": _strain(share["congestion"]) + (congested or " an added constraint"),
        "voltage": _voltage_reason(share["voltage"], _limits(binding, "voltage", " "), curves),
        "unbalance": _strain(share.get("unbalance", 0)) + _limits(binding, "unbalance", " "),
    }
    notable = _NOTABLE * sum(abs(value) for value in share.values())
    for name, value in share.items():
        if name == "energy" or abs(value) > notable:
            lines.append(f"{value:+12,.2f} {name}: {reasons[name]}.")
    return "\n".join(lines)


def _loss_reason(loss: float, at_source: float) -> str:
    if not at_source:
        return "more load here changes the reactive losses"
    change = loss / at_source
    return f"one more MWh here {'adds' if change > 0 else 'saves'} {abs(change):.3f} MWh of losses"


def _voltage_reason(part: float, limits: str, curves: str) -> str:
    if not curves:
        return _strain(part) + (limits or " a voltage set-point")
    return f"{_strain(part)}{limits}. It also {curves}" if limits else f"more load here {curves}"


def _strain(part: float) -> str:
    return f"more load here {'strains' if part > 0 else 'relieves'}"


def _limits(binding: pd.DataFrame, kind: str, lead: str) -> str:
    rows = binding[binding["kind"] == kind].nlargest(_MOST_LIMITS, "shadow_price")
    named = [
        f"{row.table} {row.element} at {row.column} = {row.limit:g}"
        + (f" on phase {row.phase}" if getattr(row, "phase", "") else "")
        + (f" when reserve {row.called} is called" if getattr(row, "called", "") else "")
        for row in rows.itertuples()
    ]
    return lead + " and ".join(named) if named else ""
