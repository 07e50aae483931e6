PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
TOOLS := $(VENV)/.tools-installed

# Tests start meterd hundreds of times, and compiling its imports anew would triple each start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-bounds test-vm soak mutate deb lint bench lock
.PHONY: test-container other-mosquittos rabbitmq test-rabbitmq system-packages

demo: $(READY)
	$(BIN)/meterd demo

# Most tests wait for real programs, so more workers than cores pays off.
test: system-packages $(READY)
	@$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest -q -n 4 --dist loadfile -m "not slow" $(ARGS)
	@$(BIN)/coverage combine -q
	@$(BIN)/coverage report

test-slow: system-packages $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow $(ARGS)

test-rabbitmq: system-packages $(READY)
	$(BIN)/pytest -q tests/system/test_source_rabbitmq.py $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: system-packages $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

SEED ?= 0
SCHEDULES ?= 1000
soak: $(READY)
	$(BIN)/python -m tests.simulation.soak --seed $(SEED) --schedules $(SCHEDULES) $(ARGS)

deb:
	packaging/build-deb

test-vm: deb $(READY)
	@scripts/apt-install mmdebstrap qemu-system-x86 e2fsprogs
	$(BIN)/pytest -v -x tests/vm/story.py $(ARGS)

test-container: system-packages $(READY)
	@scripts/apt-install mmdebstrap buildah busybox
	$(BIN)/pytest -v -x tests/vm/container.py $(ARGS)

mutate: $(TOOLS)
	$(BIN)/python scripts/mutate.py $(ARGS)

test-bounds: $(TOOLS)
	PATH="$(abspath $(BIN)):$$PATH" PYTHON=$(PYTHON) scripts/check-bounds

lock: $(TOOLS)
	$(BIN)/uv pip compile -q pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate -o requirements/locked.txt

test test-slow: tests/support/aedes/node_modules
tests/support/aedes/node_modules: tests/support/aedes/package-lock.json | system-packages
	cd $(@D) && npm ci --silent --ignore-scripts --no-audit --no-fund
	@touch $@

test-slow test-rabbitmq: rabbitmq
rabbitmq:
	@scripts/install-rabbitmq

test test-slow bench: other-mosquittos
other-mosquittos: system-packages
	@scripts/other-mosquitto forky >/dev/null
	@scripts/other-mosquitto trixie >/dev/null

system-packages:
	@scripts/apt-install $$(cat scripts/system-packages.txt)
	@command -v npm >/dev/null || scripts/apt-install nodejs npm

$(READY): pyproject.toml requirements/locked.txt
	@command -v $(PYTHON) >/dev/null && $(PYTHON) -c 'import ensurepip' 2>/dev/null \
		|| scripts/apt-install python3 python3-venv
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"meterd needs Python 3.11 or later: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -r requirements/locked.txt
	$(BIN)/pip install -q --no-deps --no-build-isolation -e .
	@touch $@

$(TOOLS): | $(READY)
	$(BIN)/pip install -q --no-build-isolation -c requirements/locked.txt -e ".[tools]"
	@touch $@
