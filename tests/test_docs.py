"""The tutorials and the Python blocks of the README and the manual run; links lead somewhere."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "script", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda path: path.stem
)
def test_a_tutorial_ends_in_a_picture_or_a_table(script, tmp_path):
    environment = os.environ | {"MPLBACKEND": "agg"}
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "MarketWarning" not in run.stderr
    assert list(tmp_path.glob("*.png")) or len(run.stdout.splitlines()) > 3


@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda path: path.stem)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {}
    for block in blocks_of(page):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert "dlmp" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_column_reference_is_up_to_date():
    writer = runpy.run_path(str(ROOT / "docs" / "write_columns.py"))
    assert writer["PAGE"].read_text("utf-8") == writer["page"]()
