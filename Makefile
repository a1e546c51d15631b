PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test test-slow lint bench

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(PIP_FLAGS) --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/pc-rllib demo --out runs/demo

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# Jobs and faults on real clusters, Tune, the real cities, and what needs chromium and Xvfb.
test-slow: install
	$(BIN)/python -m pytest -m slow

# sumo-rl is the benchmark's yardstick and no dependency, so it gets a folder of its own.
$(VENV)/sumo-rl: | $(VENV)/installed
	$(BIN)/python -m pip install --no-deps --target $@ sumo-rl==1.4.5 pettingzoo==1.25.0

bench: install $(VENV)/sumo-rl
	PYTHONPATH=$(VENV)/sumo-rl $(BIN)/python -m benchmarks $(BENCH)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
