import os
from pathlib import Path

import xkausal

project = "xkausal"
release = xkausal.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute", "tables", "paper/*.md"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
nb_execution_mode = "force"
_data = Path(os.environ.get("XKAUSAL_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()
# The notebooks run in their own folder, so they need the whole path. Two of them need the real data.
os.environ["XKAUSAL_DATA"] = str(_data)
nb_execution_excludepatterns = [] if _data.exists() else ["koopman.ipynb", "pretrained.ipynb"]
nb_execution_timeout = 300
nb_execution_raise_on_error = True
