"""The examples of the README and the manual print what they show; links lead somewhere.

Building the site runs the tutorials.
"""

import re
import runpy
from pathlib import Path

import pytest

import pp_dlmp as dlmp

ROOT = Path(__file__).parents[1]
EXAMPLES = runpy.run_path(str(ROOT / "docs" / "page_examples.py"))
PAGES = EXAMPLES["PAGES"]


def has_examples(page):
    return re.search("^```(python|console)$", page.read_text("utf-8"), re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda path: path.stem)
def test_a_pages_examples_print_what_it_shows(page):
    examples = EXAMPLES["run_examples"](page)
    assert examples or "images/" in page.read_text("utf-8")
    for _, shown, printed in examples:
        assert EXAMPLES["agrees"](shown, printed), f"{shown}\nis shown, but it prints\n{printed}"


@pytest.mark.parametrize(
    ("shown", "agrees"),
    [
        ("cost 1,001.0\nerror 3e-11\nend\n", True),
        ("cost 1,100.0\nerror 3e-11\nend\n", False),
        ("cost 1,000.0\n...\n", True),
        ("...\nerror 0\n...\n", True),
        ("error 0\n...\n", False),
        ("cost 1,000.0\n...\nerror 0\n", False),
        ("", False),
    ],
)
def test_an_outdated_output_is_noticed(shown, agrees):
    assert EXAMPLES["agrees"](shown, "cost  1,000.0\nerror 7e-10\nend\n") == agrees


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("CONTRIB*")], ids=lambda path: path.stem)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            slugs = (re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings)
            assert anchor in slugs


def test_the_written_reference_is_up_to_date():
    writer = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))
    for path, page in writer["PAGES"].items():
        assert path.read_text("utf-8") == page()


def test_the_api_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "reference" / "api.rst").read_text("utf-8")))
    assert set(dlmp.__all__) <= listed
