import os
from pathlib import Path

import xkausal

project = "xkausal"
release = xkausal.__version__
copyright = "The xkausal developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "jupyter_execute", "tables", "paper/*.md", "gallery/*.ipynb"]
templates_path = ["_templates"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["site.css"]
default_role = "literal"
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
# Plain links, since intersphinx would make the build depend on the network.
napoleon_preprocess_types = True
napoleon_type_aliases = {
    name: f"`{name} <https://docs.xarray.dev/en/stable/generated/xarray.{name}.html>`__"
    for name in ("DataArray", "Dataset")
}

sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 60,
    "show_signature": False,
}

nb_execution_mode = "force"
_data = Path(os.environ.get("XKAUSAL_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()
# The notebooks run in their own folder, so they need the whole path. Two of them need the real data.
os.environ["XKAUSAL_DATA"] = str(_data)
nb_execution_excludepatterns = [] if _data.exists() else ["koopman.ipynb", "patterns.ipynb", "pretrained.ipynb"]
nb_execution_timeout = 300
nb_execution_raise_on_error = True
