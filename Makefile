PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install demo docs test test-install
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

# The tests start many processes, each of which would otherwise compile the source anew.
test: install
	$(BIN)/ruff check --quiet
	$(BIN)/ruff format --check --quiet
	$(BIN)/mypy
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --quiet -rs --numprocesses 2 --dist worksteal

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
