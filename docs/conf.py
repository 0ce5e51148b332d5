"""Settings of the manual's site. Build it with: sphinx-build -W docs build/site"""

import logging
import re
import shutil
import tempfile
import warnings
from importlib.metadata import version as installed_version
from pathlib import Path

from pp_dlmp import MarketWarning

project = "pp_dlmp"
release = installed_version(project)
author = copyright = "the pp_dlmp developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that equations need no network
]
html_theme, html_title = "furo", f"{project} {release}"
default_role = "literal"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say what each argument takes
python_use_unqualified_type_names = True
napoleon_use_ivar = True
napoleon_use_rtype = False

# A tutorial writes its files beside itself, so the site runs copies.
scratch = tempfile.TemporaryDirectory()
for file in Path("../tutorials").iterdir():
    if file.suffix in (".py", ".rst"):
        shutil.copy(file, scratch.name)
sphinx_gallery_conf = {
    "examples_dirs": scratch.name,
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "capture_repr": (),
    "write_computation_times": False,
}
warnings.filterwarnings("error", category=MarketWarning)  # a tutorial must not cause one


def link_to_the_site(app, page, source):
    """The pages link to the checkout's files, so that they also read well without the site."""
    source[0] = re.sub(r"\.\./(tutorials/\w+)\.py\)", r"\1.rst)", source[0])
    source[0] = re.sub(r"\.\./tutorials/?\)", "tutorials/index.rst)", source[0])


def setup(app):
    logging.getLogger().handlers[:] = [logging.NullHandler()]  # or the theme makes Dask chatter
    app.connect("source-read", link_to_the_site)
