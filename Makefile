# Each target first sets up what it needs. PYTHON=/path/to/python chooses the interpreter.
# docker/setup.sh takes the extras to install, and prints the Python that then has them. That
# Python's folder also holds the right mpiexec, and conda's C compiler.
setup = python=$$(sh docker/setup.sh $(1)) && export PATH="$${python%/*}:$$PATH"
WORKERS ?= 2

.PHONY: demo test lint bench

demo:
	@$(call setup) && "$$python" -m fracfem run demos/fractured_rock.toml --overwrite

test:
	@$(call setup,test) && "$$python" -m pytest -n $(WORKERS)

lint:
	@$(call setup,lint) && "$$python" -m ruff check . \
		&& "$$python" -m ruff format --check . && "$$python" -m mypy

bench:
	@$(call setup,bench) && "$$python" benchmarks/run.py
