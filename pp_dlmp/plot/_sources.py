"""What can be drawn, and the view that each gets."""

from __future__ import annotations

from typing import TypeAlias

from .._errors import InputError
from .._results.result import MarketResult
from .._studies.realtime.record import RealTime
from .._studies.study import Study
from .._types import Net
from ._day_view import DayView
from ._study_view import StudyView
from ._view import View

Source: TypeAlias = MarketResult | RealTime | Study | Net


def day_of(source: Source) -> DayView:
    if not isinstance(view := view_of(source), DayView):
        raise InputError(
            "This plot needs the net, which a study does not keep. Give one day's result."
        )
    return view


def view_of(source: Source) -> View:
    if isinstance(source, View):
        return source
    if isinstance(source, Study):
        return StudyView(source)
    if isinstance(source, MarketResult):
        return DayView(source._net, source)
    if isinstance(source, RealTime):
        return DayView(source.net, None)
    if hasattr(source, "keys") and "bus" in source:
        return DayView(source, None)
    raise InputError(
        f"Give run_market's result, a study or a net with results, not a {type(source).__name__}."
    )
