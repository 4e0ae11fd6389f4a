"""How Sphinx builds the manual: `make docs`."""

import sys
from pathlib import Path

import sbi_struct

sys.path.insert(0, str(Path(__file__).parent))

project, release = "sbi_struct", sbi_struct.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "markup"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"  # as backticks are in Markdown
smartquotes_action = "D"  # dashes only, so that an option such as "full" can be copied

nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = nb_execution_show_tb = True
nb_execution_timeout = 900
nb_merge_streams = True
nb_output_stderr = "remove"  # progress, and warnings that each result prints again

add_module_names = False
python_use_unqualified_type_names = True  # the modules behind a name are internal
autodoc_typehints = "none"
autodoc_inherit_docstrings = True
napoleon_use_ivar = True
napoleon_use_param = False

html_theme = "furo"
html_title = f"sbi_struct {release}"
html_math_renderer = "mathml"
html_css_files, html_static_path = ["manual.css"], ["style"]
html_show_copyright = html_copy_source = False
