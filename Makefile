PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow-test lint wheel-test lowest-test bench bench-peers coverage-study fuzz

demo: $(VENV)/.ratefit
	$(BIN)/ratefit fit configs/simulated_motor.yaml
	$(BIN)/ratefit compare
	$(BIN)/ratefit bonus-malus --years 5 --claims 4
	$(BIN)/ratefit fit configs/simulated_cost.yaml
	$(BIN)/ratefit impact --against current_premium
	$(BIN)/ratefit report
	$(BIN)/ratefit export
	$(BIN)/ratefit indicate configs/simulated_cost.yaml

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --dist loadfile -m "not slow" --ignore tests/cluster

slow-test: $(VENV)/.test
	$(BIN)/pytest -q -n auto -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The built wheel, in an environment and a directory of its own.
wheel-test: $(VENV)/.ratefit
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/pip wheel -q --no-deps -w "$$scratch" .; \
	$(PYTHON) -m venv "$$scratch/venv"; cd "$$scratch"; venv/bin/pip install -q ./*.whl; \
	venv/bin/ratefit init --example; venv/bin/ratefit fit config.yaml; venv/bin/ratefit report; \
	venv/bin/ratefit fit cost.yaml; venv/bin/ratefit indicate cost.yaml; venv/bin/ratefit impact --against current_premium; \
	venv/bin/ratefit report; venv/bin/ratefit export

# The tests, with each dependency at its lower bound.
lowest-test:
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; $(PYTHON) -m venv "$$scratch"; \
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > "$$scratch/lowest.txt"; \
	"$$scratch/bin/pip" install -q -c "$$scratch/lowest.txt" -e ".[test]"; "$$scratch/bin/pytest" -q -n auto

# The peers hold NumPy back, so they get an environment of their own.
BENCH ?= review peers startup em commands experience levels cost rate_level selections
BENCH_VENV ?= benchmarks/work/venv
bench:
	$(MAKE) -s VENV=$(BENCH_VENV) $(BENCH_VENV)/.bench
	$(BENCH_VENV)/bin/python -m compileall -q ratefit
	set -e; for name in $(BENCH); do $(BENCH_VENV)/bin/python -m benchmarks.$$name; done

# R's gamlss and mgcv, and a Python that is new enough for superglm's SuperLSS.
CONDA ?= micromamba
bench-peers:
	$(CONDA) create -y -q -p "$(CURDIR)/benchmarks/work/peers" -c conda-forge r-gamlss r-mgcv r-data.table python=3.12 pip
	benchmarks/work/peers/bin/pip install -q "superglm>=0.41" pyarrow

coverage-study: $(VENV)/.ratefit
	$(BIN)/python -m benchmarks.coverage

FUZZ ?= 5000
fuzz: $(VENV)/.test
	RATEFIT_FUZZ=$(FUZZ) $(BIN)/pytest -q -n auto tests/properties

$(VENV)/.ratefit: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: $(VENV)/.ratefit
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
