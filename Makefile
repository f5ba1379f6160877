PYTHON ?= $(shell command -v python3.11 || echo python3)
BIN := .venv/bin
INSTALLED := .venv/installed
DEMO_INSTALLED := .venv/demo-installed
INSTALL = $(PYTHON) -m venv .venv && $(BIN)/python -m pip install --constraint constraints.txt --editable

# How each shipped agent is trained. All have the seed 0. The slowest come first, for `make -j2 agents`.
AGENTS := City CellFree Large Bursty Mobile MultiUser SingleUser SlowFading
STEERED := --policy SteeredRule
SingleUser := --steps 16e6
SlowFading := --steps 4e6
MultiUser := $(STEERED)
Bursty := $(STEERED)
Mobile := $(STEERED)
Large := $(STEERED) --steps 12e6
CellFree := --mixed --ent-coef 0.1 --steps 10e6
City := $(STEERED) --steps 12e6

.PHONY: install demo test test-slow docs lint pages bench agents constants leaderboard

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(INSTALL) ".[train,multiagent,cluster,dev]"
	touch $@ $(DEMO_INSTALLED)

$(DEMO_INSTALLED): pyproject.toml constraints.txt
	$(INSTALL) ".[train]"
	touch $@

demo: $(DEMO_INSTALLED)
	$(BIN)/dmimo train single-user
	$(BIN)/dmimo train multi-user

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 -m "not slow"

test-slow: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 -m slow

docs: $(INSTALLED)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The two pages of the manual that are written from the code.
pages: $(INSTALLED)
	$(BIN)/python scripts/pages.py

bench: $(INSTALLED)
	$(BIN)/python scripts/benchmark.py

# LookAhead's constants. Each fit goes on from the one that it names.
FIT := $(BIN)/python scripts/fit_look_ahead.py
constants: $(INSTALLED)
	$(FIT) mode --copies 512 --generations 70
	$(FIT) mode+power+micro_sleep --start mode --generations 50 --step 0.4
	$(FIT) mode --start mode --copies 384 --generations 40 --step 0.2 --weight 0.03
	$(FIT) mode+power+micro_sleep --start mode+power+micro_sleep --generations 30 --step 0.25 --weight 0.03
	$(FIT) mode+power --start mode+power+micro_sleep --generations 12 --step 0.2 --weight 0.03
	$(FIT) mode+micro_sleep --start mode --generations 16 --step 0.15 --weight 0.03
	$(FIT) city --start mode+power+micro_sleep --generations 48 --step 0.35 --weight 0.01 --aim 0.4 --copies 32
	$(FIT) city --start city --generations 32 --step 0.25 --weight 0.008 --aim 0.5 --copies 32 --seed 100
	$(FIT) mode --start mode --copies 384 --generations 40 --step 0.2 --weight 0.04 --aim 0.6 --seed 200
	$(FIT) city --start city --generations 24 --step 0.2 --weight 0.008 --aim 0.55 --copies 32 --seed 200

# The page and the README's table, from docs/leaderboard.json. It measures only the rows that this file lacks.
leaderboard: $(INSTALLED)
	$(BIN)/dmimo leaderboard

agents: $(AGENTS:%=agent-%)

agent-%: $(INSTALLED)
	$(BIN)/dmimo train DMIMO-$*-v0 $($*) --no-compare --out runs/shipped-$* --overwrite
	$(BIN)/dmimo export runs/shipped-$* agents/dmimo_agents/shipped/DMIMO-$*-v0.safetensors --overwrite
