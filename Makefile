# Each target first sets up what it needs. PYTHON=/path/to/python chooses the interpreter.
# docker/setup.sh takes the extras to install, and prints the Python that then has them. That
# Python's folder also holds the right mpiexec, and conda's C compiler.
setup = python=$$(sh docker/setup.sh $(1)) && export PATH="$${python%/*}:$$PATH"
WORKERS ?= 2
# The tests of `make check`: something of every layer, in about a minute once the forms are cached.
QUICK = tests/test_docstrings.py tests/forms/test_splitting.py tests/solvers/test_evidence.py \
	tests/history/test_store.py::test_every_scheme_agrees_with_its_direct_history \
	tests/stepping/test_stored.py tests/expressions/test_parser.py tests/cases/reading \
	tests/jobs/test_run.py::test_the_summary_and_the_series_hold_the_known_values \
	tests/cli/test_main.py::test_a_run_goes_on_with_any_number_of_ranks

.PHONY: demo test lint check bench

demo:
	@$(call setup) && "$$python" -m fracfem run demos/fractured_rock.toml --overwrite

test:
	@$(call setup,test) && "$$python" -m pytest -n $(WORKERS)

lint:
	@$(call setup,lint) && "$$python" -m ruff check . \
		&& "$$python" -m ruff format --check . && "$$python" -m mypy && lint-imports --no-cache

check: lint
	@$(call setup,test) && "$$python" -m pytest -q $(QUICK)

bench:
	@$(call setup,bench) && "$$python" benchmarks/run.py
