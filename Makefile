PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LAYERS := filters models data pipeline

.PHONY: install run test lint wheel-check bench

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e '.[dev]'
	$(BIN)/python -m compileall -qq -j 0 $(VENV)/lib || true  # on every core, as pip does not
	touch $@

run: install
	$(BIN)/phasorlens run

test: install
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
