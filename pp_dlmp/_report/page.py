"""Filling the page, and writing it or showing it in a notebook."""

import html
import os
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from .._errors import InputError
from .._risk.assessment import RiskAssessment
from .._studies.realtime.record import RealTime
from .._studies.tariffs import TariffComparison
from ..plot._view import DayView, Source, StudyView, View, view_of
from .compression import packed, packed_json
from .grid_map import map_data
from .outline import Outline, day_outline, study_outline
from .wording import step_labels

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "assets"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_FRAME_PIXELS = 700


def write_report(
    result: Source,
    path: str | os.PathLike[str],
    *,
    comparison: TariffComparison | None = None,
    risk: RiskAssessment | None = None,
) -> None:
    """Write an interactive report to one HTML file that needs no network.

    The file is written whole or not at all.

    Args:
        result: What `run_market` or `run_realtime` returned, a study, or a net with results.
        path: The file to write.
        comparison: What `compare_tariffs` returned, for a section on tariffs.
        risk: What `assess_risk` returned, for a section on the limits that may break.
    """
    page = render_report(result, comparison, risk).encode(errors="replace")
    try:
        _write_whole(Path(path).expanduser().resolve(), page)
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot write the report to {path}: {reason}. Name a file in a writable folder."
        ) from error


def render_report(
    source: Source, comparison: TariffComparison | None = None, risk: RiskAssessment | None = None
) -> str:
    """Return the page that `write_report` writes."""
    realtime = source if isinstance(source, RealTime) else None
    view = view_of(source if realtime is None else realtime._day_ahead)
    for given, kind, maker in (
        (comparison, TariffComparison, "compare_tariffs"),
        (risk, RiskAssessment, "assess_risk"),
    ):
        if given is not None and not (isinstance(given, kind) and isinstance(view, DayView)):
            raise InputError(f"A report takes what {maker} returns, with the result of that day.")
    if isinstance(view, StudyView):
        return _render(view, study_outline(view))
    assert isinstance(view, DayView)
    return _render(view, day_outline(view, comparison, risk, realtime))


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
        result: What `run_market` or `run_realtime` returned, or a net with results.
    """
    if not isinstance(view := view_of(result), DayView):
        raise InputError("A study keeps no grid to draw. Give one day's result, or write a report.")
    return Explorer(_render(view, None))


def _render(view: View, outline: Outline | None) -> str:
    sections, is_day = outline.sections if outline else [], isinstance(view, DayView)
    content: dict[str, Any] = {
        "steps": step_labels(view.horizon),
        "stepHours": view.horizon.step_hours,
        "isTimed": view.horizon.start is not None,
        "map": map_data(view) if isinstance(view, DayView) else None,
        "charts": [
            own._asdict() | {"series": [series._asdict() for series in own.series]}
            for part in sections
            for own in part.charts
        ],
        "tables": [own.rows for part in sections for own in part.tables],
    }
    return _TEMPLATES.get_template("page.html").render(
        name=view.name,
        outline=outline,
        has_map=is_day,
        content=packed_json(content),
        plotly=_plotly(),
    )


@cache
def _plotly() -> str:
    return packed(files("plotly").joinpath("package_data").joinpath("plotly.min.js").read_bytes())


def _write_whole(target: Path, content: bytes) -> None:
    if target.exists() and not target.is_file():
        raise ValueError("it is not a file")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()
