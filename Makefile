PYTHON ?= python3
TOPO   ?= star
TARGET ?= auto
SWITCH ?= s1
DIR    ?= .p4delegate
OUT    ?= experiment

BIN := .venv/bin

.PHONY: setup testbed test test-all lint p4 fixture shell crashes stf differential experiment bench dist lock clean ping

setup: .venv/installed

.venv/installed: pyproject.toml controller/pyproject.toml requirements.lock
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/pip install --quiet --no-deps --editable controller
	touch $@

testbed: setup
	$(BIN)/p4delegate demo "$(TOPO)" --target $(TARGET) --dir "$(DIR)"

# Tests start hundreds of processes, which should find bytecode, and spend half their time waiting.
test: CHOSEN = -m 'not long'
test test-all: setup ping .venv-shell/installed
	$(BIN)/python -m compileall -q controller testbed
	TARGET=$(TARGET) $(BIN)/pytest --numprocesses 4 --dist loadfile $(CHOSEN)

# The one system package that tests use. Without it, and without root, that test is skipped.
ping:
	@command -v ping >/dev/null || test "$$(id -u)" != 0 || ! command -v apt-get >/dev/null \
		|| (apt-get update -qq && apt-get install -qq --yes iputils-ping) >/dev/null

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

p4: setup
	$(BIN)/python -m tools.compile_p4

fixture: setup
	$(BIN)/python -m tests.switch.recording

# p4runtime-shell and the tutorials' scripts need an older protobuf than OR-Tools does.
.venv-shell/installed:
	$(PYTHON) -m venv .venv-shell
	.venv-shell/bin/pip install --quiet 'p4runtime-shell==0.0.6' ptf scapy
	touch $@

shell: setup .venv-shell/installed
	@arguments=$$($(BIN)/python -m tools.shell_arguments "$(DIR)" "$(SWITCH)") \
		&& no_grpc_proxy=127.0.0.1 .venv-shell/bin/python -m p4runtime_sh $$arguments

crashes: setup
	TARGET=$(TARGET) $(BIN)/python -m benchmarks crashes

stf: setup
	$(BIN)/python -m tools.stf "$(STF)"

differential: setup
	TARGET=$(TARGET) $(BIN)/python -m benchmarks differential

# Flows on the Abilene backbone, few enough for two cores; three runs a method take ten minutes.
experiment: setup
	$(BIN)/p4delegate generate "$(OUT)/scenario" --topology abilene --seed 1 --flows 400 \
		--set iat_scale=75 --set idle_time=7 --set inter_switch_ratio=50 \
		--set hotspots=1 --set hotspot_intensity=5
	$(BIN)/p4delegate experiment "$(OUT)/scenario" --capacity 70 --to 205 --target $(TARGET) --out "$(OUT)"

bench: setup .venv-shell/for-benchmarks
	TARGET=$(TARGET) $(BIN)/python -m benchmarks $(ONLY)

# What p4-utils imports.
.venv-shell/for-benchmarks: .venv-shell/installed
	.venv-shell/bin/pip install --quiet networkx psutil
	touch $@

dist: setup
	$(BIN)/python -m build --wheel --outdir dist controller
	$(BIN)/python -m build --wheel --outdir dist .

lock:
	uv pip compile --quiet --universal --python-version 3.10 --all-extras --no-header \
		--no-annotate --no-emit-package p4delegate-controller pyproject.toml --output-file requirements.lock

clean:
	test ! -x $(BIN)/p4delegate || $(BIN)/p4delegate down --dir "$(DIR)"
	rm -rf .venv .venv-shell .*_cache .hypothesis build dist
	find . -name __pycache__ -prune -exec rm -rf {} +
