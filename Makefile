CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/millrace
TOOLS := $(CACHE)/bin
PYTHON := $(CACHE)/python/bin

# Extra flags for `make run`, such as ARGS=--anonymous.
ARGS ?=
# A pattern that selects workloads for `make bench`, such as BENCH=events.
BENCH ?= .
# How long `make fuzz` spends on each target.
FUZZTIME ?= 10s
# `make chaos` runs SEEDS seeds from SEED on. Its servers also get CHAOS_FLAGS.
SEEDS ?= 20
SEED ?= 1

.PHONY: build run test lint bench bench-peers fuzz chaos chaos-mutants tools

# The targets share the machine's cores, and some tests depend on getting them.
.NOTPARALLEL:

build:
	go build -o bin/millrace ./cmd/millrace

run: build
	bin/millrace serve $(ARGS)

# -count=1 because Go's test cache cannot see the processes that these tests run.
# The black-box tests mostly wait, so more of them run at once than there are cores.
test: tools lint
	go test -count=1 -race $$(go list ./... | grep -v '/test/')
	go test -count=1 -parallel 6 ./test/...

lint:
	@scripts/install-tools golangci-lint shellcheck node-modules python
	go vet ./...
	$(TOOLS)/golangci-lint run
	cd test/js && node_modules/.bin/eslint --max-warnings 0 .
	$(PYTHON)/ruff check --no-cache examples test/python
	$(PYTHON)/ruff format --no-cache --check examples test/python
	$(PYTHON)/mypy --strict --cache-dir $(CACHE)/mypy examples/python
	$(TOOLS)/shellcheck .ci/run scripts/*

bench:
	@scripts/install-tools redis minio
	go test -run '^$$' -bench '(?i)$(BENCH)' -benchtime 1x -timeout 60m ./test/bench

# s2-lite listens on every interface, so all this runs in a network namespace that has only loopback.
bench-peers:
	@scripts/install-tools redis minio peers
	go mod download
	BENCH_PEERS=1 BENCH_ROUNDS=$${BENCH_ROUNDS:-3} unshare --map-root-user --net sh -c \
		"ip link set lo up && go test -run '^$$' -bench 'Compare/(?i)$(BENCH)' -benchtime 1x -timeout 180m ./test/bench"

fuzz:
	@scripts/install-tools redis minio
	scripts/fuzz $(FUZZTIME)

chaos:
	@scripts/install-tools redis minio
	go test -count=1 -v -parallel 2 -timeout 0 -run TestChaos ./test/chaos -seed $(SEED) -seeds $(SEEDS) -duration 10s

chaos-mutants:
	@scripts/install-tools redis minio
	go test -count=1 -v -timeout 30m -run TestMutants ./test/chaos -seed $(SEED) -mutants

tools:
	@scripts/install-tools redis minio golangci-lint shellcheck node-modules python
