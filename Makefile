# Every target builds the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
DATA := $(or $(XKAUSAL_DATA),../shared/data)
BIN := $(VENV)/bin
# Most of what is installed is never imported. Python compiles the rest at first use, and must keep the result.
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint docs paper figures calibration estimates ablation responses models networks discovery graphs processed release speed scale

$(VENV)/.base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) torch==2.13.0
	$(PIP) --editable '.[plot]'
	touch $@

# The last four pin old versions of NumPy, SciPy or xarray, and work with the current ones.
$(VENV)/.full: $(VENV)/.base
	$(PIP) --editable '.[test,benchmarks]'
	$(PIP) --no-deps kausal==1.0.1 lingam==1.13.0 psy pygam
	touch $@

demo: $(VENV)/.base
	$(BIN)/python examples/enso.py

# One thread a process: OpenMP threads that compete for a core slow each other a hundredfold.
test: $(VENV)/.full
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

# In an environment of its own. On Linux that torch includes CUDA, and is several gigabytes.
$(VENV)-oldest/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(PYTHON) tests/oldest.py > $(VENV)-oldest/floors.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --disable-pip-version-check \
		-r $(VENV)-oldest/floors.txt --editable . build distributed hatchling hypothesis pytest pytest-xdist
	touch $@

test-oldest: $(VENV)-oldest/.ready
	OMP_NUM_THREADS=1 $(VENV)-oldest/bin/python -m pytest --numprocesses auto --maxprocesses 4

lint: $(VENV)/.full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.full
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m sphinx -W --keep-going -q docs docs/_build/html

# The rest rewrite figures and tables under docs/.
paper: $(VENV)/.full
	OMP_NUM_THREADS=1 $(BIN)/python -m examples.paper --output docs/paper

figures: $(VENV)/.full
	$(BIN)/python examples/pacific_map.py $(DATA)/enso_sst_ssh_2deg.nc --output docs/figures/pacific_map.png
	$(BIN)/python examples/climate_modes.py $(DATA)/oras5_indices.nc --output docs/figures/climate_modes.png
	$(BIN)/python examples/model_evaluation.py $(DATA)/cmip6_enso_indices.nc $(DATA)/oras5_indices.nc \
		--output docs/figures/model_evaluation.png
	$(BIN)/python examples/sea_level_study.py $(DATA)/enso_sst_ssh_2deg.nc $(DATA)/tables/iera5_u10m_160-180E_5--5N_n.dat \
		--output docs/figures/sea_level_study.png

calibration estimates ablation responses models networks discovery graphs processed release speed scale: $(VENV)/.full
	$(BIN)/python -m benchmarks.$@ $(ARGS)
