PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LAYERS := filters models data pipeline

.PHONY: install run test test-all lint wheel-check bench compile-filter compile-calibration

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e '.[dev]'
	$(BIN)/python -m compileall -qq -j 0 $(VENV)/lib || true  # on every core, as pip does not
	$(MAKE) --silent --jobs=2 compile-filter compile-calibration
	touch $@

# Each runs one small command, so that a user's first does not wait for the compiler.
compile-filter: WORDS = estimate estimator=ukf smooth=true recording="$(CURDIR)/examples/check.csv"
compile-calibration: WORDS = validate recordings="$(CURDIR)/examples/recordings/event_1.csv"
compile-filter compile-calibration:
	scratch=$$(mktemp -d) && trap 'rm -r "$$scratch"' EXIT && cd "$$scratch" \
	&& "$(abspath $(BIN))/phasorlens" $(WORDS) dynamics_file="$(CURDIR)/examples/sheet.dyr" \
	'machines=[gen1]' tracking.enabled=false cache=null workers=1 >log 2>&1 || cat log

run: install
	$(BIN)/phasorlens run

test: install
	$(BIN)/pytest -n 2 --dist worksteal -m 'not exhaustive'

test-all: install
	$(BIN)/pytest -n 2 --dist worksteal

# mypy finds the package through a link, since its folders lie at the top level.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	scratch=$$(mktemp -d) && trap 'rm -r "$$scratch"' EXIT && ln -s "$(CURDIR)" "$$scratch/phasorlens" \
	&& cd "$$scratch" && MYPYPATH=. "$(abspath $(BIN))/mypy" --config-file "$(CURDIR)/pyproject.toml" \
	--cache-dir "$(CURDIR)/.mypy_cache" $(addprefix -p phasorlens.,$(LAYERS))

wheel-check: install
	bash .ci/check-wheel "$(abspath $(BIN))/python"

bench: install
	$(BIN)/python benchmarks/run.py
