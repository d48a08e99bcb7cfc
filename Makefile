# Every target builds what it needs of the virtual environment.
PYTHON ?= python3
VENV ?= .venv
DATA := $(or $(XKAUSAL_DATA),../shared/data)
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := $(VENV)/$(SCRIPTS)
# Most of what is installed is never imported. Python compiles the rest at first use, and must keep the result.
INSTALL := -m pip install --quiet --disable-pip-version-check --no-compile
TORCH := torch==2.13.0
unexport PYTHONDONTWRITEBYTECODE
# One thread a process: OpenMP threads that compete for a core slow each other a hundredfold.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4
STUDIES := calibration estimates ablation responses models networks discovery graphs patterns speed scale gpu pins

.PHONY: demo test test-slow test-rates test-peers test-oldest lint docs paper figures $(STUDIES)

$(BIN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)
	$(BIN)/python $(INSTALL) $(TORCH) --editable '.[all]'
	touch $@

# Each later stage adds to the one before it, so that parallel targets never install at once.
$(VENV)/.test: pyproject.toml | $(BIN)
	$(BIN)/python $(INSTALL) $(TORCH) --editable '.[test]'
	touch $@ $(VENV)/.base

$(VENV)/.tools: $(VENV)/.test
	$(BIN)/python $(INSTALL) --editable '.[lint,docs]'
	touch $@

# The last four pin old versions of NumPy, SciPy or xarray, and work with the current ones.
$(VENV)/.peers: $(VENV)/.tools
	$(BIN)/python $(INSTALL) --editable '.[benchmarks]'
	$(BIN)/python $(INSTALL) --no-deps kausal==1.0.1 lingam==1.13.0 psy pygam
	touch $@

demo: $(VENV)/.base
	$(BIN)/python examples/enso.py

test: $(VENV)/.test
	$(PYTEST) -m "not (slow or rates or peers or manual)" --dist worksteal

# A file to a process, since a file's tests share their workers and results.
test-slow: $(VENV)/.test
	$(PYTEST) -m slow --dist loadfile

# A file to a process, since a file's tests share their trials.
test-rates: $(VENV)/.test
	$(PYTEST) -m rates --dist loadfile

test-peers: $(VENV)/.peers
	$(PYTEST) -m peers

# In an environment of its own. On Linux that torch includes CUDA, and is several gigabytes.
test-oldest: BIN := $(VENV)-oldest/$(SCRIPTS)
test-oldest: $(VENV)-oldest/.ready
	$(PYTEST) -m "not peers"

$(VENV)-oldest/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(PYTHON) tests/oldest.py > $(VENV)-oldest/floors.txt
	$(BIN)/python $(INSTALL) -r $(VENV)-oldest/floors.txt --editable '.[test]'
	touch $@

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.tools
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet -m manual tests/test_docs.py
	OMP_NUM_THREADS=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m sphinx -W --keep-going -q docs docs/_build/html

# The rest rewrite figures and tables under docs/.
paper: $(VENV)/.peers
	OMP_NUM_THREADS=1 $(BIN)/python -m examples.paper --output docs/paper

figures: $(VENV)/.base
	$(BIN)/python examples/enso.py --output docs/figures/demo.png
	$(BIN)/python examples/pacific_map.py $(DATA)/enso_sst_ssh_2deg.nc --output docs/figures/pacific_map.png
	$(BIN)/python examples/pacific_patterns.py $(DATA)/enso_sst_ssh_2deg.nc --output docs/figures/pacific_patterns.png
	$(BIN)/python examples/climate_modes.py $(DATA)/oras5_indices.nc --output docs/figures/climate_modes.png
	$(BIN)/python examples/model_evaluation.py $(DATA)/cmip6_enso_indices.nc $(DATA)/oras5_indices.nc \
		--output docs/figures/model_evaluation.png
	$(BIN)/python examples/sea_level_study.py $(DATA)/enso_sst_ssh_2deg.nc $(DATA)/tables/iera5_u10m_160-180E_5--5N_n.dat \
		--output docs/figures/sea_level_study.png

$(STUDIES): $(VENV)/.peers
	$(BIN)/python -m benchmarks.$@ $(ARGS)
