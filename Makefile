PYTHON ?= python3
VENV ?= .venv
ARGS ?=
JOBS ?= 2
# The quick tests often wait on a socket, so one more process keeps two cores busy.
QUICK_JOBS := $(if $(filter 2,$(JOBS)),3,$(JOBS))

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The order of a set is randomness too, and could change what happens in virtual time.
PYTEST := env PYTHONHASHSEED=0 $(BIN)/pytest
CONDA_CREATE := micromamba create --quiet --yes --override-channels --channel conda-forge --prefix
PACKAGES := shared server client player_proxy terminal lab api cli

.PHONY: demo test test-slow tools lint reference recording clean

demo: $(VENV)/.run
	@$(BIN)/xorcast demo $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) --dist loadfile --numprocesses $(QUICK_JOBS) -m "not slow" $(ARGS)

# Tests in virtual time use the CPU that those in real time leave. Status 5 says that ARGS chose no test.
test-slow: $(VENV)/.dev
	nice -n 19 $(PYTEST) -m "slow and virtual" --timeout 2400 $(ARGS) > $(VENV)/virtual.log 2>&1 & \
	$(PYTEST) --dist loadfile --numprocesses $(JOBS) -m "slow and not virtual" $(ARGS); real=$$?; \
	wait $$!; virtual=$$?; cat $(VENV)/virtual.log; \
	case $$real$$virtual in 00|05|50) ;; *) exit 1;; esac

# What some slow tests run against. Only the old SQLite has a version: the others are to be the newest.
tools:
	rm -rf .tools
	$(CONDA_CREATE) "$(CURDIR)/.tools/python" python pip
	$(CONDA_CREATE) "$(CURDIR)/.tools/sqlite" sqlite=3.34
	$(CONDA_CREATE) "$(CURDIR)/.tools/compose" docker-compose
	$(CONDA_CREATE) "$(CURDIR)/.tools/servers" minio-server kubernetes-server kubernetes-client etcd geckodriver mediamtx

# mypy and import-linter cannot follow the package-dir table, so they get a link named after the package.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p $(VENV)/mypy-path && ln -sfn "$(CURDIR)" $(VENV)/mypy-path/xorcast
	cd $(VENV)/mypy-path && MYPYPATH=. ../bin/mypy --config-file xorcast/pyproject.toml \
		$(addprefix -p xorcast.,$(PACKAGES) examples)
	cd $(VENV)/mypy-path && ../bin/lint-imports --no-cache --no-logo xorcast/pyproject.toml

reference: $(VENV)/.dev
	$(BIN)/python docs/make_reference.py

recording: $(VENV)/.dev
	$(BIN)/python docs/record_demo.py

clean:
	rm -rf $(VENV) .tools build dist *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"xorcast needs Python 3.11 or later: name one, as in make PYTHON=python3.12")'
	@$(PYTHON) -m venv $(VENV) >&2

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing xorcast into $(VENV)" >&2
	@$(INSTALL) --editable . >&2
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing xorcast and its test tools into $(VENV)" >&2
	@$(INSTALL) --editable ".[dev]" >&2
	@touch $@ $(VENV)/.run
