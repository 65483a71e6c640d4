PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)
BIN := .venv/bin
# Many tests wait on a clock, so four processes pay even on two cores.
PYTEST := $(BIN)/pytest -q -n 4 --dist worksteal
# pybluez is compiled against BlueZ's headers. Without them its tests skip.
EXTRAS := dev$(if $(wildcard /usr/include/bluetooth/hci.h),$(shell echo ,agent))

# Home Assistant needs a Python of its own. The variable is for pyenv, which hides all but one.
HOME_ASSISTANT ?= 2025.4.4
HOME_ASSISTANT_PYTHON ?= PYENV_VERSION=3.13 python3.13
HOME_ASSISTANT_VENV := $(CURDIR)/.venv-home-assistant-$(HOME_ASSISTANT)

.PHONY: install demo test test-slow test-cluster test-kernel test-home-assistant bench-home-assistant
.PHONY: agent-wheel lint protos bench fit clean

install: .venv/installed

agent-wheel: | $(BIN)/pip
	rm -f dist/positioning_agent-*.whl
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist deploy/agent
	cp deploy/install dist/

demo: .venv/installed
	$(BIN)/positioning demo --site anchors.yaml $(ARGS)

test: .venv/installed-$(EXTRAS)
	$(PYTEST) -m "not slow and not cluster and not kernel" $(ARGS)

test-slow: .venv/installed-$(EXTRAS)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "slow and not cluster" $(ARGS)

test-cluster test-kernel: test-%: .venv/installed-$(EXTRAS)
	$(BIN)/pytest -q -m $* $(ARGS)

test-home-assistant: .venv/installed $(HOME_ASSISTANT_VENV)/installed
	$(HOME_ASSISTANT_VENV)/bin/mypy --config-file clients/home-assistant/pyproject.toml
	cd clients/home-assistant && $(HOME_ASSISTANT_VENV)/bin/pytest -q $(ARGS)

bench-home-assistant: .venv/installed $(HOME_ASSISTANT_VENV)/installed
	cd clients/home-assistant && PYTHONPATH=$(CURDIR) $(HOME_ASSISTANT_VENV)/bin/python benchmark.py

lint: .venv/installed-$(EXTRAS) node_modules/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/buf lint protos
	$(BIN)/buf format --diff --exit-code protos
	node_modules/.bin/eslint --max-warnings 0

protos: .venv/installed-$(EXTRAS)
	protos/generate .

bench: .venv/installed-$(EXTRAS)
	$(BIN)/python -m benchmarks $(ARGS)

fit: .venv/installed-$(EXTRAS)
	$(BIN)/python -m benchmarks._fit $(ARGS)

clean:
	rm -rf .venv* node_modules build dist

node_modules/installed: package.json
	npm install --silent --no-package-lock --no-audit --no-fund --ignore-scripts
	touch $@

$(HOME_ASSISTANT_VENV)/installed: clients/home-assistant/install
	$< $(HOME_ASSISTANT) $(@D) env $(HOME_ASSISTANT_PYTHON)

$(BIN)/pip:
	$(or $(PYTHON),$(error positioning needs Python 3.11 or later)) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@ .venv/installed
