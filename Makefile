PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
INSTALL := $(BIN)/pip install --quiet --constraint requirements.txt
FLOORS := .venv-floors
PINS := requirements.txt pyproject.toml

# Two pips must not write to one environment at once.
.NOTPARALLEL:
.PHONY: demo test test-all test-floors lint docs

demo: $(READY)-demo
	$(BIN)/sddpgym compare hydrothermal --policies sddp,ar-sddp,mpc,pathwise,ppo --seconds 10 --out results

# The kernel is compiled first, so that the test workers share one compilation.
test: $(READY)-test
	$(BIN)/python -c "from sddpgym.solver.solver import warm_up; warm_up(); warm_up('sparse')"
	$(BIN)/pytest -q -n 2 -m "not slow"

test-all: test
	$(BIN)/pytest -q -n 2 -m slow

# A selection of the tests, on the oldest versions that pyproject.toml allows. Those have no wheels
# for Python 3.13 or later. Another numba would overwrite the compiled code, so it is kept apart.
test-floors: $(FLOORS)/.installed
	SDDPGYM_FLOORS=1 NUMBA_CACHE_DIR="$(CURDIR)/$(FLOORS)/numba" $(FLOORS)/bin/pytest -q -m floors

lint: $(READY)-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in site/. A broken link or anchor fails the build.
docs: $(READY)-docs
	$(BIN)/mkdocs build --strict

# Each target adds what it needs to .venv, and leaves a stamp. The demo trains PPO, and mypy reads
# the types of torch and stable-baselines3.
$(READY)-demo: EXTRAS := rl
$(READY)-test: EXTRAS := rl,minari,cluster,test
$(READY)-lint: EXTRAS := rl,lint
$(READY)-demo $(READY)-test $(READY)-lint: $(PINS) | $(BIN)/pip
	$(INSTALL) --editable ".[$(EXTRAS)]"
	touch $@

# The manual is built from the source's text, so it needs the docs extra and no dependency.
$(READY)-docs: $(PINS) | $(BIN)/pip
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*project['optional-dependencies']['docs'], sep='\n')" > .venv/docs.txt
	$(INSTALL) --requirement .venv/docs.txt
	touch $@

# Everything.
$(READY): $(PINS) | $(BIN)/pip
	$(INSTALL) --editable ".[rl,minari,cluster,test,lint,docs]"
	touch $@ $@-demo $@-test $@-lint $@-docs

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(FLOORS)/.installed: requirements-floors.txt pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/pip install --quiet --constraint requirements-floors.txt \
		--editable ".[rl,minari,cluster,test]"
	touch $@
