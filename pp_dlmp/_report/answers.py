"""The answers to questions beyond a clearing. Each is a report of its own, or joins a market's.

To add one, write a function from it to an `Outline`, and give it a row in `_KINDS`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from .._envelopes.result import Envelopes
from .._errors import InputError
from .._planning.plan import Plan
from .._studies.tariffs import TariffComparison
from .comparison import comparison_outline
from .contents import Outline
from .envelopes import envelopes_outline
from .hosting import hosting_outline
from .planning import planning_outline
from .wording import length_of

Answer: TypeAlias = TariffComparison | Envelopes | Plan | pd.DataFrame


class _Kind(NamedTuple):
    answer_type: type
    maker: str
    outline: Callable[[Any], Outline]


# By the argument of write_report.
_KINDS = {
    "comparison": _Kind(TariffComparison, "compare_tariffs", comparison_outline),
    "envelopes": _Kind(Envelopes, "run_envelopes", envelopes_outline),
    "hosting": _Kind(pd.DataFrame, "find_hosting_capacity", hosting_outline),
    "plan": _Kind(Plan, "run_planning", planning_outline),
}


def outline_alone(source: object) -> Outline | None:
    """Return None if the source is no answer."""
    kinds = (kind for kind in _KINDS.values() if isinstance(source, kind.answer_type))
    return next((kind.outline(source) for kind in kinds), None)


def with_answers(page: Outline, **answers: Answer | None) -> Outline:
    for argument, answer in answers.items():
        kind = _KINDS[argument]
        if answer is not None:
            if not isinstance(answer, kind.answer_type):
                raise InputError(f"As {argument}, a report takes what {kind.maker} returns.")
            page = _joined(page, kind.outline(answer), argument)
    return page


def _joined(page: Outline, added: Outline, argument: str) -> Outline:
    """A ranking takes the first screen. Any other answer's first screen opens its section."""
    if added.horizon and page.horizon and length_of(added.horizon) != length_of(page.horizon):
        raise InputError(
            f"The report has {length_of(page.horizon)}, but the {argument} "
            f"{length_of(added.horizon)}. Give write_report the {argument} alone."
        )
    page = page._replace(horizon=page.horizon or added.horizon)
    if added.ranking:
        return page._replace(
            ranking=added.ranking,
            sections=added.sections + page.sections,
        )
    first, *others = added.sections
    first = first._replace(
        notes=[f"{added.subtitle}. {added.verdict}", *first.notes], cards=added.cards
    )
    return page._replace(
        cautions=page.cautions + [added.verdict] * (not added.has_passed) + added.cautions,
        sections=[first, *others, *page.sections],
    )
