PYTHON ?= python3
VENV := .venv
RUN := $(VENV)/bin/python
PIP := $(VENV)/bin/pip
INSTALL := $(RUN) -m pip install --quiet --constraint constraints.txt
PYTEST := -m pytest -q -n auto --dist worksteal

# The supported releases of Python.
PYTHONS := 3.10 3.11 3.12 3.13 3.14

# The oldest, a middle and the newest release of torch, each with a Python of its time.
VERSIONS := 2.7.1-3.10 2.10.0-3.12 2.16.0-3.13

# The extra that fits the CUDA of an environment's torch. A CPU build can take either.
CUDA_EXTRA = cuda$$($(1)/bin/python -c 'import torch; print((torch.version.cuda or "12")[:2])')

# For peers.txt and examples/data.txt, which give the reasons.
AS_THEY_ARE := --no-deps --ignore-requires-python

# Old releases that the tests compare with. Each gets a folder of its own in an environment.
OLD_PEERS = for old in 0.0.0.0.12 0.0.0.0.14; do $(1)/bin/pip install --quiet --no-deps --upgrade \
	--target $(1)/spikingjelly-$$old spikingjelly==$$old || exit 1; done

# Runs the tests of an environment, twice for each of the given marker expressions. The second run
# executes compiled GPU kernels on a stand-in, where the first interprets Triton. All runs share
# one kernel cache, which starts empty so that no result depends on an earlier command. They start
# many processes, and each would compile the modules again if Python could not keep their bytecode.
RUN_TESTS = ( set -e; cache=$$(mktemp -d); trap 'rm -rf "$$cache"' EXIT; trap 'exit 130' INT TERM; \
	export FLEXSN_CACHE_DIR="$$cache"; unset PYTHONDONTWRITEBYTECODE; \
	for marks in $(2); do \
		echo "Tests that are $$marks"; $(1)/bin/python $(PYTEST) -m "$$marks"; \
		echo "Tests that are $$marks, on the stand-in GPU"; \
		STANDIN=1 $(1)/bin/python $(PYTEST) -m "$$marks"; \
	done )

NULL_GPU := $(RUN) tests/nullgpu/run.py

# With RUN on the command line, the targets for a GPU use that Python as it is, and install nothing.
UNLESS_GIVEN = $(if $(filter command line,$(origin RUN)),,$(1))

.PHONY: demo test test-slow test-all test-null-gpu test-versions lint check-pins bench docs
.PHONY: check-gpu bench-gpu compilers null-gpu

demo: $(VENV)/.has-examples $(VENV)/.has-data-packages
	@$(RUN) examples/train_digits.py

test: marks = 'not slow'
test-slow: marks = slow
test-all: marks = 'not slow' slow
test test-slow test-all: compilers $(VENV)/.has-cuda $(VENV)/.has-peer-packages
	@$(call RUN_TESTS,$(VENV),$(marks))

# The first run counts what reaches the null GPU, and the second gives its tensors values.
test-null-gpu: null-gpu $(VENV)/.has-peer-packages
	@unset PYTHONDONTWRITEBYTECODE; set -e; \
	echo "Tests on the null GPU"; $(NULL_GPU) $(PYTEST) -m '' tests/on_null_gpu; \
	echo "The tests for a GPU, on the null GPU with values"; $(NULL_GPU) --compute $(PYTEST) --gpu

# Time on a GPU is scarce, so a part that fails does not keep the others from running.
check-gpu: $(call UNLESS_GIVEN,compilers $(VENV)/.has-cuda $(VENV)/.has-data-packages)
	@$(RUN) -c 'import torch; torch.cuda.is_available() or exit("torch sees no GPU. Without one, \
	`make test-null-gpu` simulates it.")'
	@export PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}"; \
	workers=$$($(RUN) -c 'import xdist' 2>/dev/null && echo --numprocesses auto --maxprocesses 8); \
	$(RUN) -m flexsn --check || failed="$$failed check"; \
	$(RUN) -m pytest -q --gpu $$workers || failed="$$failed tests"; \
	$(RUN) examples/train_digits.py || failed="$$failed demo"; \
	echo "Parts that failed:$${failed:- none}"; [ -z "$$failed" ]

bench-gpu: $(call UNLESS_GIVEN,$(VENV)/.has-bench $(VENV)/.has-peer-packages)
	$(RUN) -m bench.gpu

test-versions: compilers $(VERSIONS:%=.venvs/%/.ready)
	@for each in $(VERSIONS); do echo "torch and Python $$each"; \
		$(call RUN_TESTS,.venvs/$$each,'not slow'); [ $$? = 0 ] || failed=1; done; \
	exit $${failed:-0}

lint: $(VENV)/.has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: $(VENV)/.has-docs
	rm -rf build/pages && mkdir -p build/pages && cp -R *.md docs examples build/pages
	$(RUN) -m zensical build --clean --strict
	@echo "Open build/site/index.html."

# uv resolves for a Python that is not installed, and reads only the metadata of each wheel. It
# does not read pip's settings, so a local CPU build cannot hide what PyPI's torch asks for.
# That torch is built for CUDA 13.
check-pins: $(VENV)/.has-pins
	@for python in $(PYTHONS); do \
		if $(RUN) -m uv pip compile --quiet pyproject.toml --constraints constraints.txt \
			--extra test --extra lint --extra docs --extra bench --extra cuda13 --only-binary :all: \
			--python-version $$python --python-platform x86_64-manylinux_2_28 >/dev/null; \
		then echo "The pins resolve on Python $$python."; \
		else echo "The pins do not resolve on Python $$python." >&2; failed=1; fi; done; \
	exit $${failed:-0}

bench: $(VENV)/.has-bench $(VENV)/.has-peer-packages
	$(RUN) -m bench

# The target is pip, because a Python that lacks ensurepip leaves an environment without it.
$(PIP):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml constraints.txt | $(PIP)
	$(INSTALL) --editable '.[$*]'
	@touch $@

# This is a step of its own, because torch must be installed before it can be asked for its CUDA.
$(VENV)/.has-cuda: $(VENV)/.has-test
	$(INSTALL) --editable ".[$(call CUDA_EXTRA,$(VENV))]"
	@touch $@

$(VENV)/.has-data-packages: examples/data.txt | $(PIP)
	$(INSTALL) $(AS_THEY_ARE) --requirement $<
	@touch $@

$(VENV)/.has-peer-packages: peers.txt $(VENV)/.has-data-packages | $(PIP)
	$(INSTALL) $(AS_THEY_ARE) --requirement peers.txt
	$(call OLD_PEERS,$(VENV))
	@touch $@

null-gpu: compilers $(VENV)/.has-null-gpu

$(VENV)/.has-null-gpu: tests/nullgpu/requirements.txt | $(VENV)/.has-cuda
	rm -rf $(VENV)/null-gpu
	$(PIP) install --quiet --no-deps --no-compile --target $(VENV)/null-gpu --requirement $<
	@touch $@

# PYENV_VERSION lets pyenv's shim find that Python, and means nothing without pyenv.
.venvs/%/.ready: release = $(word 1,$(subst -, ,$*))
.venvs/%/.ready: python = $(word 2,$(subst -, ,$*))
.venvs/%/.ready: pyproject.toml peers.txt examples/data.txt
	PYENV_VERSION=$(python) python$(python) -m venv $(@D)
	$(@D)/bin/pip install --quiet torch==$(release) --editable '.[test]'
	$(@D)/bin/pip install --quiet --editable ".[$(call CUDA_EXTRA,$(@D))]"
	$(@D)/bin/pip install --quiet $(AS_THEY_ARE) -r peers.txt -r examples/data.txt
	$(call OLD_PEERS,$(@D))
	@touch $@

# The tests build kernels with gcc, and Inductor builds with g++. Those that need clang skip.
compilers:
	@for cc in gcc g++; do command -v $$cc >/dev/null || \
		{ echo "The tests need $$cc: install it with your package manager." >&2; exit 1; }; done
