"""A page's outline: its verdict, its cards, its costliest limits and its sections."""

import pandas as pd

from .._errors import InputError
from .._inputs.tables.findings import counted
from .._risk.assessment import RiskAssessment
from .._studies.realtime.record import RealTime
from ..plot._day_view import DayView
from ..plot._study_view import StudyView
from ..plot._view import View
from . import bottlenecks
from .additions import realtime_section, risk_section
from .checks import check_section
from .contents import Outline, Section, table
from .headline import cards, cautions
from .sections import day_sections
from .study_sections import ranked_limits, study_sections
from .wording import in_money, length_of, titled

_MOST_LIMITS = 5


def day_outline(view: DayView, risk: RiskAssessment | None, realtime: RealTime | None) -> Outline:
    if "ac_check_passed" not in view.summary:
        raise InputError("This net holds real-time results. Give what run_realtime returned.")
    limits = bottlenecks.ranked(view)
    sections = [
        *day_sections(view, limits),
        risk_section(view, risk),
        *([] if realtime is None else [realtime_section(view, realtime)]),
        check_section(view),
    ]
    first = limits.head(_MOST_LIMITS)
    places = first[["table", "element", "step"]].to_numpy() if len(view.net.bus) > 1 else []
    caption = f"The limits that cost most{in_money(view)}"
    caption += f" ({len(first)} of {len(limits)})" * (len(limits) > len(first))
    top = table(caption, bottlenecks.as_table(view, first))
    passed = bool(
        view.summary["ac_check_passed"] if view.result is None else view.result.ac_check.passed
    )
    return Outline(
        titled("Market report", view.name),
        _size(view) + "; the day-ahead market, with real time below" * (realtime is not None),
        passed,
        "An AC power flow confirms the dispatch of every step."
        if passed
        else "An AC power flow does not confirm this dispatch. Do not rely on its prices.",
        [*_trouble_in(realtime), *cautions(view)],
        cards(view, view.summary["welfare"], view.summary["emissions_t"]),
        _filled(sections),
        view.horizon,
        None if view.kept is None else [top] if top else [],
        [(bottlenecks.place_of(view, *place[:2]), place[2]) for place in places],
        is_low_voltage=view.units.is_kilo,
    )


def study_outline(view: StudyView) -> Outline:
    summary, limits = view.study.summary, ranked_limits(view)
    missing = len(summary) - len(view.files)
    unproved = int((summary["route"] == "relaxed").sum())
    verdict = f"{len(view.files)} of {counted(len(summary), 'part')} cleared"
    if unproved:
        verdict += f". An AC power flow does not confirm {unproved} of them"
    elif missing:
        verdict += ". The figures leave out the others"
    else:
        verdict += ", and an AC power flow confirms each"
    if not view.study.is_complete:
        verdict += ". The study is unfinished, so the figures cover only these parts"
    captions = (
        f"The {kind} that cost most" for kind in ("branches", "voltage limits", "other limits")
    )
    tables = (
        table(caption + in_money(view), rows.head(_MOST_LIMITS))
        for caption, rows in zip(captions, limits or (), strict=False)
    )
    return Outline(
        titled("Market report", view.name),
        _size(view),
        not missing and not unproved and view.study.is_complete,
        f"{verdict}.",
        [f"The figures add up {len(view.files)} scenarios, shown one after the other."]
        * (len(view.files) > 1 and not view.study._is_rolling and view.horizon.start is None)
        + cautions(view),
        cards(view, summary["welfare"].sum(), summary["emissions_t"].sum()),
        _filled(study_sections(view, limits)),
        view.horizon,
        None if limits is None else [listed for listed in tables if listed],
        is_low_voltage=view.units.is_kilo,
    )


def _trouble_in(realtime: RealTime | None) -> list[str]:
    counts = pd.Series() if realtime is None else realtime.steps["status"].value_counts()
    outcomes = {"failed": "could not be cleared", "limits broken": "broke a limit"}
    return [
        f"In real time, {counted(counts[status], 'step')} {outcome}."
        for status, outcome in outcomes.items()
        if status in counts
    ]


def _size(view: View) -> str:
    text = counted(view.prices().shape[1], "bus", "buses") + " on three phases" * bool(view.phases)
    return f"{text}, {length_of(view.horizon)}"


def _filled(sections: list[Section]) -> list[Section]:
    return [section for section in sections if section.notes or section.charts or section.tables]
