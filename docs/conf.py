"""Sphinx's settings. Build the manual with `sphinx-build -W docs build/docs`."""

import torchfruc

project = "torchfruc"
release = torchfruc.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

# The pages also have to read well as plain Markdown, so they link to headings as GitHub does.
myst_heading_anchors = 4

# A name in single backticks is code, and a link too if the reference has it.
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # or every module would repeat the text of nn.Module
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # The docstrings give types and shapes in words.
napoleon_numpy_docstring = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"torchfruc {release}"
html_show_copyright = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
