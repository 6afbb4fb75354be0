# Every target makes .venv and installs what it needs.
PYTHON ?= python3
FLAVOUR ?= cpu
CUDA ?= 13.0
RANKS ?= 2
SEISBATCH_DATA ?= ../shared/data
BIN := .venv/bin
READY := .venv/ready$(TORCH)

# Records simulated for each shipped model, and the real set that some of them are planted in.
# The rest of its recipe is in recipes/.
MODELS := ss-dense ss-rossnet onset-teleseismic onset-local pmp surface-network
RECORDS_ss-dense := 60000
RECORDS_ss-rossnet := 16000
RECORDS_onset-teleseismic := 90000
RECORDS_onset-local := 80000
RECORDS_pmp := 120000
RECORDS_surface-network := 36000
BACKGROUND_ss-dense := chile-2010
BACKGROUND_onset-teleseismic := chile-2010
BACKGROUND_onset-local := california-onsets
BACKGROUND_pmp := socal-2022
BACKGROUND_surface-network := chile-2010
# The training of these goes on from the model of an earlier release, at this commit.
FROM_onset-local := ac40891
FROM_surface-network := ac40891

BENCHMARKS := events host ingest fetch scan prepare onset arrays surface ranks scale memory review

.PHONY: install demo test fuzz lint docs bench accuracy models image test-wheel test-oldest test-cluster clean

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@rm -f .venv/ready*
	@PYTHON='$(PYTHON)' TORCH='$(TORCH)' ./install.sh
	@$(BIN)/python -m compileall -q seisbatch
	@touch $@

# SS is 3 to 20 times above the noise, as it is in real records.
demo: $(READY)
	$(BIN)/seisbatch simulate ss --records 2400 --out build/demo/archive --ranks 2 \
		--set 'simulate.snr=[3, 20]'
	$(BIN)/seisbatch run ss --archive build/demo/archive --out build/demo/ss --ranks 2 \
		--set 'stacks.radii_deg=[15]'

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile --ignore tests/cluster

fuzz: $(READY)
	SEISBATCH_FUZZ_ROUNDS=2000 $(BIN)/pytest --numprocesses 2 tests/unit/test_fuzz.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/python -m manual

bench: $(BENCHMARKS:%=bench-%)

bench-%: $(READY)
	$(BIN)/python -m benchmarks.$*

accuracy: $(READY)
	$(BIN)/python -m benchmarks.simulated
	$(BIN)/python -m benchmarks.real
	$(BIN)/python -m benchmarks.mantle
	$(BIN)/python -m benchmarks.false_picks
	$(BIN)/python -m benchmarks.false_shares
	$(BIN)/python -m benchmarks.nulls
	$(BIN)/python -m benchmarks.real_pmp
	$(BIN)/python -m benchmarks.moho
	$(BIN)/python -m benchmarks.real_arrays
	$(BIN)/python -m benchmarks.fine_tuning
	$(BIN)/python -m benchmarks.pictures

models: $(MODELS:%=model-%)

model-%: $(READY)
	$(if $(BACKGROUND_$*),$(BIN)/seisbatch ingest '$(SEISBATCH_DATA)/$(BACKGROUND_$*)' \
		--out build/models/$*/background)
	$(BIN)/seisbatch simulate recipes/$*.yaml --records $(RECORDS_$*) --ranks $(RANKS) \
		--out build/models/$*/archive $(if $(BACKGROUND_$*),--background build/models/$*/background)
	$(if $(FROM_$*),git show $(FROM_$*):seisbatch/shipped/$*/model.safetensors \
		> build/models/$*/first.safetensors)
	$(BIN)/seisbatch train recipes/$*.yaml --archive build/models/$*/archive --ranks $(RANKS) \
		--out build/models/$*/model $(if $(FROM_$*),--model build/models/$*/first.safetensors)
	mkdir -p seisbatch/shipped/$*
	cp build/models/$*/model/model.* seisbatch/shipped/$*/

image: $(READY)
	CUDA=$(CUDA) containers/build.sh $(FLAVOUR) build/seisbatch-$(FLAVOUR).sif

test-wheel: $(READY)
	tests/wheel.sh

test-oldest:
	PYTHON='$(PYTHON)' tests/oldest.sh

test-cluster: $(READY)
	tests/cluster/run.sh

clean:
	rm -rf .venv build
