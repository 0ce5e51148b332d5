"""Filling the page and writing it."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

import jinja2

from .._errors import InputError
from .._results.result import MarketResult
from .._studies.tariffs import TariffComparison
from .sections import dearest, sections

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render_report(result: MarketResult, comparison: TariffComparison | None = None) -> str:
    """Return the page that `write_report` writes."""
    if not isinstance(result, MarketResult):
        raise InputError(f"A report needs run_market's result, not a {type(result).__name__}.")
    return _TEMPLATES.get_template("page.html").render(
        name=result._net.get("name"),
        result=result,
        summary=repr(result).splitlines(),
        explanation=result.explain(*dearest(result)),
        sections=sections(result, comparison),
    )


def write_report(
    result: MarketResult,
    path: str | os.PathLike[str],
    *,
    comparison: TariffComparison | None = None,
) -> None:
    """Write the summary, the AC check, plots and tables to one HTML file that needs no network.

    `comparison`, from `compare_tariffs`, adds a section. The file is written whole or not at all.
    """
    page = render_report(result, comparison).encode(errors="replace")
    try:
        _write_whole(Path(path).expanduser().resolve(), page)
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot write the report to {path}: {reason}. Name a file in a writable folder."
        ) from error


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
