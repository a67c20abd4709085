# Each target first sets up what it needs. PYTHON=/path/to/python chooses the interpreter.
# docker/setup.sh takes the extras to install, and prints the Python that then has them.
SETUP = sh docker/setup.sh
WORKERS ?= 2

.PHONY: demo test lint bench

demo:
	@python=$$($(SETUP)) && "$$python" -m fracfem run demos/fractured_rock.toml --overwrite

test:
	@python=$$($(SETUP) test) && "$$python" -m pytest -n $(WORKERS)

lint:
	@python=$$($(SETUP) lint) && "$$python" -m ruff check . \
		&& "$$python" -m ruff format --check . && "$$python" -m mypy

bench:
	@python=$$($(SETUP) bench) && "$$python" benchmarks/run.py
