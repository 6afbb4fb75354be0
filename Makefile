# Every target makes .venv and installs what it needs.
PYTHON ?= python3
FLAVOUR ?= cpu
RANKS ?= 2
BIN := .venv/bin
READY := .venv/ready

# Records simulated for each shipped model; the rest of its recipe is in recipes/.
MODELS := ss-dense ss-rossnet onset-teleseismic onset-local pmp surface-network
RECORDS_ss-dense := 40000
RECORDS_ss-rossnet := 16000
RECORDS_onset-teleseismic := 24000
RECORDS_onset-local := 24000
RECORDS_pmp := 30000
RECORDS_surface-network := 8000

BENCHMARKS := scan prepare onset surface ranks scale

.PHONY: install demo test lint bench accuracy models image test-wheel test-cluster clean

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[mpi,dev]'
	touch $@

demo: $(READY)
	$(BIN)/seisbatch simulate ss --records 800 --out build/demo/archive --ranks 2 \
		--set 'simulate.snr=[40, 200]'
	$(BIN)/seisbatch run ss --archive build/demo/archive --out build/demo/ss --ranks 2

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile --ignore tests/cluster

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(BENCHMARKS:%=bench-%)

bench-%: $(READY)
	$(BIN)/python -m benchmarks.$*

accuracy: $(READY)
	$(BIN)/python -m benchmarks.simulated
	$(BIN)/python -m benchmarks.real

models: $(MODELS:%=model-%)

model-%: $(READY)
	$(BIN)/seisbatch simulate recipes/$*.yaml --records $(RECORDS_$*) --ranks $(RANKS) \
		--out build/models/$*/archive
	$(BIN)/seisbatch train recipes/$*.yaml --archive build/models/$*/archive --ranks $(RANKS) \
		--out build/models/$*/model
	mkdir -p seisbatch/shipped/$*
	cp build/models/$*/model/model.* seisbatch/shipped/$*/

image: $(READY)
	containers/build.sh $(FLAVOUR) build/seisbatch-$(FLAVOUR).sif

test-wheel: $(READY)
	tests/wheel.sh

test-cluster: $(READY)
	tests/cluster/run.sh

clean:
	rm -rf .venv build
