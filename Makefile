# Each target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs pictures wheel-check bench reproduce models prior noise-network texture-warning learned-step presets need-data

demo: $(VENV)/.base
	rm -rf out/demo
	$(BIN)/sosboost examples out/demo
	$(BIN)/sosboost boost out/demo/photos -o out/demo/clean --reference out/demo/originals --report out/demo/report.html
	@echo "Open out/demo/report.html to compare before and after."

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails the build, and a broken link is one. Sphinx would not repeat a warning for a
# page that it has cached, so it starts afresh.
docs: $(VENV)/.docs
	rm -rf out/site out/doctrees
	$(BIN)/python -m sphinx -q --fail-on-warning -c docs/site -d out/doctrees . out/site
	@echo "Open out/site/index.html to read the manual."

pictures: $(VENV)/.plot
	$(BIN)/python -m examples.pictures docs
	$(BIN)/python -m examples.symptoms docs/symptoms

# Follows the README's first steps, and runs the installed wheel outside the checkout.
wheel-check:
	PYTHON=$(PYTHON) bash .ci/wheel

# The targets below take DATA=folder; docs/results.md and docs/development.md say what each needs.
bench: need-data $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed "$(DATA)" --plot out/speed.png

reproduce: need-data $(VENV)/.base
	$(BIN)/python -m benchmarks.reproduce "$(DATA)" out/reproduce

models: prior noise-network texture-warning learned-step presets

prior: need-data $(VENV)/.base
	$(BIN)/sosboost train-prior "$(DATA)" -o sosboost/denoisers/epll/prior.npz

# These also train on MORE_DATA=folder and TEXTURES=folder. They keep their work in WORK, and
# carry on from it.
WORK ?= out/training
PHOTOS = $(if $(MORE_DATA),"$(MORE_DATA)") "$(DATA)" $(if $(TEXTURES),"$(TEXTURES)")

noise-network: need-data $(VENV)/.train
	$(BIN)/python -m training.noise_network "$(WORK)" $(PHOTOS)

texture-warning: need-data $(VENV)/.train
	$(BIN)/python -m training.texture_warning "$(WORK)" $(PHOTOS)

learned-step: need-data $(VENV)/.train
	$(BIN)/python -m training.step "$(WORK)" $(PHOTOS)

TUNED ?= bm3d nlm ksvd epll tv wavelet bm3d-ref
SIGMAS = --sigma 5 --sigma 15 --sigma 25 --sigma 50 --sigma 90
# A preset must hold on images unlike these, where gains of a few hundredths turn into losses.
TUNE = $(BIN)/sosboost tune "$(DATA)" $(SIGMAS) --crops 30 --budget 18 --min-gain 0.1 -d $*
# K-SVD learns from each crop, so it gets fewer and larger ones. NLM is cheap; bm3d-ref is slow.
gray_ksvd := --crops 10 --crop-size 192 --max-steps 6
colour_ksvd := --crops 8 --crop-size 128
gray_nlm := --budget 30
colour_nlm := $(gray_nlm)
colour_epll := --crops 20 --max-steps 3
gray_bm3d-ref := --crops 8 --crop-size 48 --max-steps 2 --budget 6
colour_bm3d-ref := $(gray_bm3d-ref)

presets: $(TUNED:%=preset-%)

preset-%: gray-preset-% colour-preset-% ;

gray-preset-%: need-data $(VENV)/.base
	$(TUNE) --gray $(gray_$*) -o sosboost/boosting/presets/gray/$*.toml

colour-preset-%: need-data $(VENV)/.base
	$(TUNE) --crop-size 96 $(colour_$*) -o sosboost/boosting/presets/colour/$*.toml

gray-preset-bm3d-ref colour-preset-bm3d-ref: SIGMAS = --sigma 15 --sigma 50
gray-preset-bm3d-ref colour-preset-bm3d-ref: $(VENV)/.bench

need-data:
	@test -d "$(DATA)" || { echo "give a folder of images: make $(MAKECMDGOALS) DATA=folder"; exit 2; }

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	@touch $@

$(addprefix $(VENV)/.,bench dev docs plot train): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e ".[$*]"
	@touch $@ $(VENV)/.base
