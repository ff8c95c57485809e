"""Sphinx settings. The source folder is the repository's top, so that one link serves both."""

import os
from pathlib import Path
from typing import Any

import haftreg

project = "haftreg"
release = haftreg.__version__
copyright = "2026, the haftreg developers"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_copybutton",
]
root_doc = "docs/index"
include_patterns = [
    "docs/*.md",
    "docs/*.rst",
    "docs/generated/*.rst",
    "vignettes/*.ipynb",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "datasets/README.md",
    "tests/reference/README.md",
]
templates_path = [str(Path(__file__).parent / "site")]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "code"

# The vignettes show their stored outputs. The gallery has none, so it is run.
os.environ.pop("MPLBACKEND", None)
nb_execution_mode = "auto"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "error"

autodoc_typehints = "none"
numpydoc_show_class_members = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True

html_theme = "pydata_sphinx_theme"
html_title = f"haftreg {release}"
html_show_sourcelink = False
html_static_path = ["site/haftreg.css"]
html_css_files = ["haftreg.css"]
html_extra_path = ["site/index.html"]
html_sidebars = {"docs/index": []}
html_theme_options = {"header_links_before_dropdown": 6, "navbar_align": "left"}


def _hide_constructor(
    app: Any, what: str, name: str, value: Any, *_: Any
) -> tuple[str, None] | None:
    """A result is made by a fit, so the arguments of its class mean nothing to a reader."""
    is_result = what == "class" and not name.endswith(("HAFTRegressor", "Scenario"))
    return ("", None) if is_result else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _hide_constructor)
