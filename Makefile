PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PACKAGES := app controllers experiments formats scenarios simulators verification
SOURCES := $(sort $(filter-out %__pycache__ %.pyc,$(foreach p,$(PACKAGES),$(wildcard $p/* $p/*/* $p/*/*/* $p/*/*/*/*))))

.PHONY: run test test-slow test-system test-suite test-hunt test-grids test-simbench test-guides test-install test-oldest lint bench screening reference install install-dev clean

run: install  ## TC17, baseline and recovery, side by side
	$(BIN)/aggbench run tc17-ts1 tc17-ts2

test: install-dev  ## the tests
	$(BIN)/pytest -q -n auto

# Long swarms and sweeps; kills, signals and clusters; real grids, a few or all; the manual's commands; a wheel and a git URL.
test-slow test-system test-grids test-simbench test-guides test-install: test-%: install-dev
	$(BIN)/pytest -q -n auto -m $*

test-suite: install-dev  ## whole fault suites and short hunts, each of which uses every core
	$(BIN)/pytest -q -m suite

test-hunt: install  ## 10,000 runs of the hunt on our own controllers; about an hour on two cores
	$(BIN)/aggbench hunt tc17-ts2 --runs 8000
	$(BIN)/aggbench hunt election --runs 1800
	$(BIN)/aggbench hunt tc17-elected --runs 200

# Every dependency at the lower bound that pyproject.toml gives it, in a scratch environment.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	grep -oE '"[a-z][][a-z0-9-]*>=[0-9.]+' pyproject.toml | sed -E '/setuptools/d; s/"//; s/\[.*\]//; s/>=/==/' > .venv-oldest/oldest.txt
	.venv-oldest/bin/pip install --quiet --no-compile -c .venv-oldest/oldest.txt -e '.[hil,mqtt,parquet,bench]' hypothesis pysunspec2 pytest
	.venv-oldest/bin/aggbench run --help > /dev/null
	.venv-oldest/bin/aggbench run tc17-ts2 --set duration_s=330 --out .venv-oldest/run
	cd benchmarks && ../.venv-oldest/bin/python -c 'import stock; stock.stock_ms(2, 3)'
	.venv-oldest/bin/pytest -q tests/experiments/designs tests/experiments/prequalification tests/controllers/test_mpc.py \
	  tests/controllers/test_voltage_control.py tests/formats/runfile tests/formats/series/test_series.py \
	  tests/formats/test_tables.py tests/simulators/grid tests/simulators/lab/test_modbus.py

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install-dev  ## speed and memory against the stock baseline; `make bench-NAME` runs benchmarks/NAME.py
	$(BIN)/python benchmarks/tc17.py

bench-%: install-dev
	$(BIN)/python benchmarks/$*.py

screening: install  ## the shipped fractional factorial design
	$(BIN)/aggbench batch tc17-screening

reference: install
	$(BIN)/python -m docs.generate docs/reference/generated

install: $(VENV)/dependencies $(VENV)/linked
install-dev: $(VENV)/dev-dependencies install

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "aggbench needs Python 3.11 or newer: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/dependencies: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	@echo "Installing aggbench into $(VENV); this takes a minute or two, once."
	$(PIP) -e . --config-settings editable_mode=strict
	@touch $@

$(VENV)/dev-dependencies: $(VENV)/dependencies
	$(PIP) -e '.[dev]' --config-settings editable_mode=strict
	@touch $@

# A strict editable install, which mypy and import-linter need, links file by file.
# So it is made again whenever the list of source files changes.
$(VENV)/linked: $(VENV)/dependencies FORCE
	@echo '$(SOURCES)' | cmp -s - $@ && test -d build || { \
	  $(PIP) --no-deps -e . --config-settings editable_mode=strict && \
	  $(BIN)/python -m compileall -q build && echo '$(SOURCES)' > $@; }

FORCE:

clean:
	rm -rf $(VENV) build *.egg-info
