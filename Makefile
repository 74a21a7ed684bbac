# Every target makes the environment it needs, in .venv. PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
C_FILES := $(wildcard sdcjax/*/*.c sdcjax/*/*/*.c)

.PHONY: demo test test-slow lint lint-c docs pages studies model wheel-check clean

demo: $(VENV)/.installed
	$(BIN)/sdcjax run $(if $(CORPUS),--corpus="$(CORPUS)")

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" $(ARGS)

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m slow $(ARGS)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lint-c:
	clang-tidy --quiet $(filter-out %/board.c,$(C_FILES)) -- -std=c99 -Isdcjax/runtime
	clang-tidy --quiet --checks=-performance-no-int-to-ptr $(filter %/board.c,$(C_FILES)) -- -std=c99 \
	  -Isdcjax/runtime --target=thumbv7em-none-eabihf -isystem /usr/include/newlib

model: $(VENV)/.installed
	mkdir -p build
	$(BIN)/sdcjax train --corpus="$(CORPUS)" --budget=160000 --live --features=network --effort=12 \
	  --out=build/first.npz
	$(BIN)/python -m experiments.english --model=build/first.npz --corpus="$(CORPUS)" \
	  --voices="$(VOICES)" --out=sdcjax/models/en.npz

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict --quiet

pages: $(VENV)/.installed
	$(BIN)/python -m experiments.pages

studies: $(VENV)/.installed-test
	$(BIN)/python -m experiments.rerun --data="$(DATA)"

wheel-check:
	PYTHON="$(PYTHON)" bash .ci/check-install

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) build site *.egg-info
