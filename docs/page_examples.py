"""Run a page's examples and compare what they print with what the page shows.

    python docs/page_examples.py [--update] [PAGE ...]

A page's examples run in order, in one namespace and one empty folder. A `python` block's output
stands in a `text` block right below it. In a `console` block, each `$ pp-dlmp ...` line is followed
by its output. A line of three dots stands for any lines. `--update` rewrites outputs that differ.
"""

import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import pandas as pd

from pp_dlmp import MarketWarning
from pp_dlmp._cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_LINES = r"(?:(?!```).*\n)*"
_BLOCK = re.compile(
    rf"^```python\n(?P<code>{_LINES})```\n(?:\n```text\n(?P<output>{_LINES})```\n)?"
    rf"|^```console\n(?P<console>{_LINES})```\n",
    re.MULTILINE,
)
_COMMAND = re.compile(r"^\$ pp-dlmp ((?:.*\\\n)*.*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)
_NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?)")
_NOISE = 1e-4  # of a solver, which differs from machine to machine


class Example(NamedTuple):
    span: tuple[int, int]  # of its output in the page
    shown: str
    printed: str


def run_examples(page: Path) -> list[Example]:
    """Return those that show an output. A Python example may warn only if it shows that."""
    text, before = page.read_text("utf-8"), Path.cwd()
    plt.switch_backend("agg")
    wide = pd.option_context("display.width", 100, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, wide:
        os.chdir(folder)
        try:
            return [
                Example(span, text[slice(*span)], printed.replace(f"{Path.cwd()}{os.sep}", ""))
                for span, printed in _outputs(text, page.name)
            ]
        finally:
            os.chdir(before)
            plt.close("all")


def _outputs(text: str, name: str) -> Iterator[tuple[tuple[int, int], str]]:
    namespace: dict[str, Any] = {}
    for block in _BLOCK.finditer(text):
        if block["console"] is not None:
            for command in _COMMAND.finditer(text, *block.span("console")):
                words = shlex.split(command[1].replace("\\\n", " "))
                with _capture() as printed, contextlib.redirect_stderr(printed):
                    main(words)
                yield command.span(2), printed.getvalue()
            continue
        with _capture() as printed:
            if block["output"] is None:
                warnings.simplefilter("error", MarketWarning)
            exec(compile(block["code"], name, "exec"), namespace)
        if block["output"] is not None:
            yield block.span("output"), printed.getvalue()


@contextlib.contextmanager
def _capture() -> Iterator[io.StringIO]:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always", MarketWarning)
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        yield printed


def agrees(shown: str, printed: str) -> bool:
    """Line breaks and spaces do not count, and numbers may differ by 1% or in their last digit."""
    found, (*pieces, last) = _tokens(printed), re.split(r"(?m)^\.\.\.\n", shown)
    at = 0
    for number, piece in enumerate(map(_tokens, pieces)):
        starts = range(at, len(found) + 1) if number else [0]
        start = next((own for own in starts if _alike(piece, found[own : own + len(piece)])), None)
        if start is None:
            return False
        at = start + len(piece)
    end = _tokens(last)
    return _alike(end, found[max(at, len(found) - len(end)) if pieces else 0 :])


def _tokens(text: str) -> list[str]:
    return _NUMBER.sub(r" \1 ", text).split()


def _alike(shown: list[str], printed: list[str]) -> bool:
    return len(shown) == len(printed) and all(map(_same, shown, printed))


def _same(shown: str, printed: str) -> bool:
    if not (_NUMBER.fullmatch(shown) and _NUMBER.fullmatch(printed)):
        return shown == printed
    one, other = (float(own.replace(",", "")) for own in (shown, printed))
    last_digit = 10.0 ** -len(shown.partition(".")[2]) if re.search(r"\.\d+$", shown) else 0
    return abs(one - other) <= max(0.01 * abs(one), 1.5 * last_digit, _NOISE)


def check(page: Path, update: bool) -> bool:
    text = page.read_text("utf-8")
    stale = [own for own in run_examples(page) if not agrees(own.shown, own.printed)]
    for (start, end), shown, printed in reversed(stale):
        print(f"{page.name} shows\n{shown}\nbut the example prints\n{printed}")
        text = text[:start] + re.sub(r"(?m) +$", "", printed) + text[end:]
    if update and stale:
        page.write_text(text, "utf-8")
    return update or not stale


if __name__ == "__main__":
    named = [Path(own).resolve() for own in sys.argv[1:] if own != "--update"]
    verdicts = [check(page, "--update" in sys.argv) for page in named or PAGES]
    sys.exit(not all(verdicts))
