"""The pairs of features that cannot work together, and why. The manual prints this table."""

from typing import NamedTuple

from ._errors import Advice, InputError


class Refusal(NamedTuple):
    """Arguments stand in braces, as in an `Advice`."""

    features: tuple[str, ...]
    modes: tuple[str, ...]
    reason: str
    remedy: str

    def message(self, feature: str, mode: str) -> Advice:
        return Advice(f"{feature} cannot work with {mode}, since {self.reason}. {self.remedy}.")


ADMM, CENTRAL, CONDENSED = '{method="admm"}', '{method="central"}', '{engine="condensed"}'
THREE_PHASES, GRID_HOOK = "{phases=3}", "A hook that uses model.grid"
CHOICES, PLANS = "set_tap_control or committable units", "a switching plan of the grid"
PLANNING = "run_planning"
UNEARTHED = "A transformer with an unearthed low-voltage side"
_IN_FULL = 'Use {engine="full"}'
_UNCHECKED = "runpp_3ph has no model of it, and so could not check the dispatch"

REFUSALS = (
    Refusal(
        ("{hook}", "{solver}", "{nlp_solver}"),
        (ADMM,),
        "ADMM builds no model of the whole market",
        f"Use {CENTRAL}",
    ),
    Refusal((ADMM,), (CHOICES,), "those need everyone's costs in one place", f"Use {CENTRAL}"),
    Refusal(("{executor}",), (CENTRAL,), "only ADMM has subproblems to run", f"Use {ADMM}"),
    Refusal(
        ("{solver}", "{nlp_solver}"), (CONDENSED,), "that engine is a solver of its own", _IN_FULL
    ),
    Refusal((ADMM,), (CONDENSED,), "no party in ADMM knows the whole market", _IN_FULL),
    Refusal(
        ("{solver}",), (THREE_PHASES,), "three phases have no cone program", "Give {nlp_solver}"
    ),
    Refusal(
        (GRID_HOOK,),
        (THREE_PHASES, CONDENSED, CHOICES, PLANS),
        "there is then no single DistFlow model",
        "Constrain only the participants and put the grid's limits in the net, or use "
        '{engine="full"} on a balanced grid that does not change',
    ),
    Refusal(
        ("{risk}",),
        (PLANNING,),
        "the samples do not say how much of an error belongs to what is built",
        "Plan with tighter limits, and then clear the upgraded net with {risk}",
    ),
    Refusal(("trafo3w",), (THREE_PHASES,), _UNCHECKED, "Replace it by two-winding transformers"),
    Refusal(("xward",), (THREE_PHASES,), _UNCHECKED, "Replace it by a ward"),
    Refusal(("gen.slack",), (THREE_PHASES,), _UNCHECKED, "Replace it by an ext_grid"),
    Refusal(
        ("shunt.step_dependency_table", 'trafo_model="pi"', "consider_line_temperature"),
        (THREE_PHASES,),
        _UNCHECKED,
        "Switch it off",
    ),
    Refusal(
        (UNEARTHED,),
        (THREE_PHASES,),
        "the phase voltages behind it are then not determined",
        "Give Dyn, with the earthing transformer's impedance as vk0_percent",
    ),
    Refusal(
        ("--actual", "--marginal-emissions"),
        ("--rolling",),
        "it belongs to one clearing",
        "Go through one --day at a time",
    ),
)


def refusal_of(feature: str, mode: str) -> Refusal:
    return next(row for row in REFUSALS if feature in row.features and mode in row.modes)


def refuse_pairs(in_use: dict[str, object]) -> None:
    """Raise for the first pair of which both are in use."""
    for row in REFUSALS:
        for feature in filter(in_use.get, row.features):
            for mode in filter(in_use.get, row.modes):
                raise InputError(row.message(feature, mode))
