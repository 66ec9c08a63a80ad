"""Sphinx settings. Building the manual runs every tutorial."""

import sys
from pathlib import Path

from dipy_ebp import __version__

sys.path.append(str(Path(__file__).parent))  # for reading_order and tables

project = "dipy_ebp"
release = __version__
copyright = "the dipy_ebp developers"
extensions = ["sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery", "tables"]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme_options = {"page_width": "1150px"}

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "reading_order.position",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
}
