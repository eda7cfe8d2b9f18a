PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The tests start many processes, each of which would otherwise compile the source anew.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --quiet -rs --numprocesses 2 --dist worksteal
# The sums against brute force, the reader, every released checkpoint, and a fit by each objective.
FAST := test_imports.py chain/test_log_marginal.py exact/test_algorithms.py \
	data/test_columns.py data/test_sources.py init/test_select.py init/test_labels.py \
	model/test_model_parts.py model/test_reach.py model/test_scorer.py stream/test_rows.py \
	model/test_checkpoints.py::test_released_checkpoints_give_their_stored_answers \
	cli/test_composition.py::test_the_command_logs_the_model_that_labels_choose \
	training/test_objectives.py \
	training/test_lightning.py::test_a_users_trainer_gives_the_model_that_fit_gives \
	training/test_labels.py::test_resuming_is_exact_before_and_after_the_held_out_labels_join \
	training/test_brief_segments.py::test_self_training_resumes_exactly_and_goes_on_with_other_runs

.PHONY: install demo docs lint test test-fast test-install
.SILENT:

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Seamline needs Python 3.11 or newer. Name one, as in: make install PYTHON=python3.12")'
	echo "Installing into .venv; the first time takes a few minutes."
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python $(PIP_INSTALL) --editable '.[all,dev,docs]'
	touch $@

demo: install
	$(BIN)/python train.py +experiment=demo checkpoint=checkpoints/demo.ckpt
	echo
	echo "Runs that the model has not seen:"
	$(BIN)/python segment.py checkpoint=checkpoints/demo.ckpt data.simulate=demo data.seed=1 data.count=6 output=out

docs: install
	$(BIN)/python scripts/settings_page.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	echo "Open site/index.html"

lint: install
	$(BIN)/ruff check --quiet
	$(BIN)/ruff format --check --quiet
	$(BIN)/mypy

test: lint
	$(PYTEST)

test-fast: lint
	$(PYTEST) $(addprefix tests/,$(FAST))

# The two ways to install without a checkout. The second takes the last commit, not the work tree.
test-install: install
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m build --outdir "$$scratch" . > "$$scratch/log" 2>&1 || { cat "$$scratch/log"; exit 1; }; \
	$(BIN)/python -m venv "$$scratch/venv"; \
	for source in "$$scratch"/*.whl "git+file://$$PWD"; do \
		echo "Installing $$source"; \
		"$$scratch/venv/bin/python" $(PIP_INSTALL) "$$source"; \
		(cd "$$scratch" && venv/bin/seamline train +experiment=demo output=out && rm out/report.html); \
		"$$scratch/venv/bin/python" -m pip uninstall --quiet --yes seamline; \
	done
