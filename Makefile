PYTHON ?= python3

.PHONY: demo test test-slow test-all lint test-oldest benchmarks

demo: .venv-demo/ready
	.venv-demo/bin/python examples/co2.py --out out/co2

test: .venv/ready
	.venv/bin/python -m pytest -q -n auto --maxprocesses 4 -m "not slow"

test-slow: .venv/ready
	.venv/bin/python -m pytest -q -n auto --maxprocesses 4 -m slow

test-all: test test-slow

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python -m pytest -q -n auto --maxprocesses 4 -m "not slow"

benchmarks: .venv-benchmarks/ready
	for name in fitter mixed_models beside_r intervals weak_steps calibration curves formulas periods_and_breaks breaks simulated_cycles guides scale workers rounds unbounded evaluations stops; do .venv-benchmarks/bin/python benchmarks/$$name.py || exit; done

.venv/ready: INSTALL = -e ".[dev]"
.venv-demo/ready: INSTALL = -e ".[examples]"
.venv-benchmarks/ready: INSTALL = -e ".[examples]" --group benchmarks
.venv-oldest/ready: INSTALL = -e ".[dev]" $(shell grep -v '^dev' pyproject.toml | grep -oE '[a-z]+(\[distributed\])?>=[0-9.]+' | sed 's/\[.*\]//; s/>=/==/')

%/ready: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet "pip>=25.1"
	$*/bin/python -m pip install --quiet $(INSTALL)
	touch $@
