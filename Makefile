# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
# One more than the processors, since many tests wait for a port or a server.
WORKERS ?= $(shell expr $$(nproc) + 1)
SERVERS := mosquitto influxdb victoria-metrics chromium systemd openssl

.PHONY: demo test lint benchmarks servers clean

demo: .venv/installed
	$(BIN)/plumbwatch demo

test: .venv/installed-test servers
	$(BIN)/pytest -n $(WORKERS) --maxprocesses 8 --dist worksteal $(ARGS)

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	cd .venv && bin/lint-imports --config ../pyproject.toml --no-cache

benchmarks: .venv/installed-test servers
	for name in network year cycle delivery commands web boxes soak; do $(BIN)/python benchmarks/$$name.py || exit; done

servers:
	@.ci/install-packages $(SERVERS) || echo "The tests that need them are skipped."

.venv/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Plumbwatch needs Python 3.11 or later.")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || .ci/install-packages python3-venv
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/bin/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-test: pyproject.toml | .venv/bin/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	@touch $@ .venv/installed

clean:
	rm -rf .venv build *.egg-info
