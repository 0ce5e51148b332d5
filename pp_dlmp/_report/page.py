"""Filling the page, and writing it or showing it in a notebook."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd

from .._envelopes.result import Envelopes
from .._errors import InputError
from .._inputs.series.horizon import Horizon
from .._results.whole_files import write_whole
from .._risk.assessment import RiskAssessment
from .._studies.realtime.record import RealTime
from .._studies.tariffs import TariffComparison
from ..plot._day_view import DayView
from ..plot._sources import Source, view_of
from ..plot._study_view import StudyView
from ..plot._view import View
from .answers import Answer, outline_alone, with_answers
from .compression import packed, packed_json
from .contents import Outline
from .display import displayed
from .grid_map import map_data
from .outline import day_outline, study_outline
from .study_map import mapped_parts
from .wording import spans, step_labels

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "assets"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_FRAME_PIXELS = 700
_MOST_WARNINGS = 6  # so that the figures stay in sight


def write_report(
    result: Source | Answer,
    path: str | os.PathLike[str],
    *,
    comparison: TariffComparison | None = None,
    risk: RiskAssessment | None = None,
    envelopes: Envelopes | None = None,
    hosting: pd.DataFrame | None = None,
    warnings: Sequence[str] = (),
) -> None:
    """Write an interactive report to one HTML file that needs no network.

    The file is written whole or not at all.

    The map follows the geodata if at least 80% of the buses have some, and can switch to a tree. It
    has marginal emissions up to 50,000 buses times steps; for a larger result, read
    `result.marginal_emissions` first. A voltage limit's room is its distance from 1 pu. Scenarios
    are added up, and must have one currency.

    More than ten participants are grouped by kind. A table holds up to 20,000 rows, a chart of more
    than 1,500 steps shows means of several, and the 400 most loaded branches have a chart. Without
    scripts, the first screen and 200 rows of each table still show.

    Args:
        result: What `run_market` or `run_realtime` returned, a study, or a net with results. A
            comparison or envelopes give a report of their own, with no market.
        path: The file to write.
        comparison: What `compare_tariffs` returned. It then fills the first screen.
        risk: What `assess_risk` returned, for a section on the limits that may break.
        envelopes: What `run_envelopes` returned, for a section on them.
        hosting: What `find_hosting_capacity` returned, for a section on it. It may stand alone too.
        warnings: Sentences to show at the top, such as the warnings that reading the input gave.

    Example:
        >>> write_report(run_market(net), "report.html")  # doctest: +SKIP
    """
    page = render_report(result, comparison, risk, envelopes, warnings, hosting)
    write_whole(path, page.encode(errors="replace"), "the report")


def render_report(
    source: Source | Answer,
    comparison: TariffComparison | None = None,
    risk: RiskAssessment | None = None,
    envelopes: Envelopes | None = None,
    warnings: Sequence[str] = (),
    hosting: pd.DataFrame | None = None,
) -> str:
    """Return the page that `write_report` writes."""
    realtime = source if isinstance(source, RealTime) else None
    outline = outline_alone(source)
    view = None if outline else view_of(source if realtime is None else realtime._day_ahead)
    if risk is not None and not (isinstance(risk, RiskAssessment) and isinstance(view, DayView)):
        raise InputError("A report takes what assess_risk returns, with the result of that day.")
    if isinstance(view, DayView):
        outline = day_outline(view, risk, realtime)
    elif isinstance(view, StudyView):
        outline = study_outline(view)
    assert outline is not None
    told = list(map(str, [warnings] if isinstance(warnings, str) else warnings))
    if len(told) > _MOST_WARNINGS:
        told[_MOST_WARNINGS - 1 :] = [f"There are {len(told) - _MOST_WARNINGS + 1} more warnings."]
    outline = outline._replace(cautions=[*outline.cautions, *told])
    return _render(
        view, with_answers(outline, comparison=comparison, envelopes=envelopes, hosting=hosting)
    )


@dataclass(frozen=True, repr=False)
class Explorer:
    """A map that a notebook shows as a cell's output."""

    page: str

    def _repr_html_(self) -> str:
        style = f"width: 100%; height: {_FRAME_PIXELS}px; border: 0"
        page = html.escape(self.page)
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{page}"></iframe>'

    def __repr__(self) -> str:
        return "A map for Jupyter. Elsewhere, pp_dlmp.write_report writes it to a file."


def explore(result: Source) -> Explorer:
    """Show the report's interactive map in Jupyter, as the last line of a cell.

    Args:
        result: What `run_market` or `run_realtime` returned, a study, or a net with results.
    """
    view = view_of(result)
    _ = view.net  # says so if an earlier release kept no grid
    return Explorer(_render(view, None))


def _render(view: View | None, outline: Outline | None) -> str:
    shown = outline and displayed(outline)
    sections = shown["sections"] if shown else []
    horizon = (view and view.horizon) or (outline and outline.horizon) or Horizon(1, 1.0)
    steps = step_labels(horizon)
    grid_map = view and _map_of(view, steps, least_buses=2 if outline else 1)
    content: dict[str, Any] = {
        "steps": steps,
        "stepHours": horizon.step_hours,
        "isTimed": horizon.start is not None,
        "map": grid_map,
        "charts": [
            chart._asdict() | {"series": [series._asdict() for series in chart.series]}
            for section in sections
            for chart in section["charts"]
        ],
        "tables": [table.rows for section in sections for table in section["tables"]],
    }
    return _TEMPLATES.get_template("page.html").render(
        title=outline.title if outline else "Map",
        outline=shown,
        has_map=bool(grid_map),
        map_note=grid_map["note"] if grid_map else "",
        content=packed_json(content),
        plotly=_plotly(),
    )


def _map_of(view: View, steps: list[str], least_buses: int) -> dict[str, Any] | None:
    mapped = mapped_parts(view) if isinstance(view, StudyView) else (view, 0)
    if mapped is None or len(mapped[0].net.bus) < least_buses:
        return None
    shown, first = mapped
    labels, note = steps[first : first + len(shown.index)], ""
    if len(labels) < len(steps):
        when = spans(view.horizon, range(first, first + len(labels)))
        note = f"The map shows {when}: the stretch of the study in which prices differ most."
    return map_data(shown) | {"steps": labels, "note": note}


@cache
def _plotly() -> str:
    return packed(files("plotly").joinpath("package_data").joinpath("plotly.min.js").read_bytes())
