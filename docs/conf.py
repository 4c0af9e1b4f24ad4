"""The manual as a site. Its source is the whole checkout, so that links work on a code host too."""

project = "korotkoff"
copyright = "the korotkoff maintainers. A research tool, not a medical device"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", project
root_doc = "README"
include_patterns = [
    "README.md",
    "docs/*.md",
    "checkpoints/README.md",
    "notebooks/README.md",
    "notebooks/*.ipynb",
]
nb_execution_mode = "off"  # they hold their outputs, and `make notebooks` runs them
html_static_path, html_css_files = ["static"], ["manual.css"]
exclude_patterns = [".*", "build", "cache", "logs", "results", "src", "tests"]
myst_heading_anchors = 4
myst_enable_extensions = ["html_image"]
default_role = "code"
napoleon_use_ivar = True
autodoc_typehints, autodoc_inherit_docstrings = "none", False

CONTENTS = {
    "Start with these five": [
        "docs/tutorial",
        "docs/data",
        "docs/measure",
        "docs/training",
        "docs/own-model",
    ],
    "Notebooks": ["notebooks/README", "notebooks/[0-9]*"],
    "Recordings": ["docs/recordings", "docs/cuff", "docs/labelling", "docs/simulator"],
    "Models": ["docs/evaluating", "docs/machines", "docs/accuracy", "checkpoints/README", "docs/device"],
    "Studies": ["docs/sounds", "docs/study", "docs/statistics", "docs/respiration", "docs/qkd"],
    "Reference": [
        "docs/results",
        "docs/figures",
        "docs/glossary",
        "docs/api",
        "docs/papers",
        "docs/architecture",
    ],
}


def add_contents(app, name, source):
    """Added here, as a code host would show the directives as text."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += "\n".join(
                ["", "```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", "", *pages, "```", ""]
            )


def setup(app):
    app.connect("source-read", add_contents)
