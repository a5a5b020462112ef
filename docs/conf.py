"""Sphinx's settings for the manual. scripts/manual builds it."""

import topicstream

project = "topicstream"
release: str = topicstream.__version__
copyright = "The topicstream contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
# The tutorial's data are not in the repository, so it is shown as it was last run.
nb_execution_mode = "off"
autodoc_typehints = "none"
add_module_names = False
