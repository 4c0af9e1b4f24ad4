PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: install demo test lint docs notebooks notebook-outputs wheel light weights exports

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -e ".[formats,search,serial,slurm,dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/python train.py experiment=demo
	$(BIN)/python evaluate.py experiment=demo

test: $(INSTALLED)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(INSTALLED)
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute notebooks/*.ipynb

notebook-outputs: $(INSTALLED)
	PATH="$(CURDIR)/$(BIN):$$PATH" python notebooks/store_outputs.py

docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	cp build/site/README.html build/site/index.html
	PATH="$(CURDIR)/$(BIN):$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m pytest -n 2 -m manual tests/manual

wheel: $(INSTALLED)
	.ci/check-install $(BIN)/python

light:
	.ci/check-light $(PYTHON)

weights: $(INSTALLED)
	rm -rf checkpoints/weights-sequence checkpoints/weights-pan2017
	$(BIN)/python train.py experiment=weights model=sequence-bundled \
		'model.optimiser={_target_:korotkoff.learn.optimiser.MuonAdamW,weight_decay:0.1}' \
		model.schedule.epochs=14 model.schedule.learning_rate=1.5e-3 \
		model.augment.shift_s=0.06 model.augment.jitter_s=0.01 model.augment.noise_db=15
	$(BIN)/python train.py experiment=weights model=pan2017 checkpoint=pan2017-v2 \
		model.schedule.learning_rate=1e-3 model.augment.shift_s=0.03 data.simulated.condition=laboratory \
		data.simulated.seed=1004 data.simulated.subjects=2000 data.simulated.sound_only_percent=0
	$(BIN)/python checkpoints/bundle.py
	$(MAKE) exports

exports: $(INSTALLED)
	$(BIN)/python checkpoints/export.py
