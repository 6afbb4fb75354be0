# Every target makes .venv and installs what it needs.
PYTHON ?= python3
FLAVOUR ?= cpu
RANKS ?= 2
BIN := .venv/bin
READY := .venv/ready

# Records simulated for each shipped model; the rest of its recipe is in recipes/.
MODELS := ss-dense ss-rossnet
RECORDS_ss-dense := 40000
RECORDS_ss-rossnet := 16000

.PHONY: install demo test lint bench accuracy models image test-cluster clean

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

bench: $(READY)
	$(BIN)/python -m benchmarks.scan
	$(BIN)/python -m benchmarks.ranks

accuracy: $(READY)
	$(BIN)/python -m benchmarks.accuracy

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

test-cluster: $(READY)
	tests/cluster/run.sh

clean:
	rm -rf .venv build
