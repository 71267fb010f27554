CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/millrace
TOOLS := $(CACHE)/bin
PYTHON := $(CACHE)/python/bin
NODE := test/js/node_modules/.bin

# Extra flags for `make run` and `make cluster`, such as ARGS=--anonymous.
ARGS ?=
# The size of `make cluster`, and its balancer's port on 127.0.0.1.
FRONTENDS ?= 2
PORT ?= 4437
# What `make dist` builds for.
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
# A pattern that selects workloads for `make bench`, such as BENCH=events.
BENCH ?= .
# What `make golden` calls the deployment that it keeps.
NAME :=
# How long `make fuzz` spends on each target.
FUZZTIME ?= 10s
# `make chaos` runs SEEDS seeds from SEED on. Its servers also get CHAOS_FLAGS.
SEEDS ?= 20
SEED ?= 1
# Whether its store has conditional writes: conditional, unconditional, or both by turns.
STORE ?= both
# How many random requests `make api-fuzz` sends to each operation, from SEED.
EXAMPLES ?= 50

.PHONY: cluster cluster-scale cluster-roll cluster-status launcher
.PHONY: golden build dist dist-test run test test-clients test-valkey test-redis6 lint bench bench-peers fuzz api-fuzz chaos chaos-mutants screenshots tools

# The targets share the machine's cores, and some tests depend on getting them.
.NOTPARALLEL:

build:
	go build -o bin/millrace ./cmd/millrace

dist:
	@scripts/dist dist $(PLATFORMS)

run: build
	bin/millrace serve $(ARGS)

cluster: build launcher
	@scripts/install-tools redis minio haproxy
	@exec bin/cluster up --frontends $(FRONTENDS) --port $(PORT) -- $(ARGS)

cluster-scale: launcher
	@bin/cluster scale $(FRONTENDS)

cluster-roll: build launcher
	@bin/cluster roll

cluster-status: launcher
	@bin/cluster status

launcher:
	@go build -o bin/cluster ./deploy/cluster

# The race detector would make these tests ten times slower. They run on one goroutine, or repeat what other tests do under it.
SEQUENTIAL_IN := ./internal/aql ./internal/bench ./internal/upkeep ./internal/journal
SEQUENTIAL := OversizedQueriesAreRefused|LongQueriesAreOrdinary|AnOversizedValueIsAWarningForItsInput|TooMuchWorkEndsTheQuery
SEQUENTIAL := $(SEQUENTIAL)|PayloadsAreJSONThatCompressesAboutThreeToOne|LabelsAreFoundInAnyFraming
SEQUENTIAL := $(SEQUENTIAL)|PlansAreBoundedAndComeToAnEnd|ASteadyStreamHasFewExtentsAndIsRewrittenFewTimes|SimulatedSchedulesLoseAndMoveNothing
# -count=1 because Go's test cache cannot see the processes that tests run. Lint does the vetting.
# The timeout allows for a first run, whose tests build other versions of the server.
GO_TEST := go test -count=1 -vet=off -timeout 30m
IDLE_LINT := nice -n 19 $(MAKE) --no-print-directory lint

# Many tests wait for the disk or for other processes, so more run at once than there are cores,
# and lint takes the time that the black-box tests leave idle.
test: tools
	$(GO_TEST) -race -p 4 -skip '^Test($(SEQUENTIAL))$$' $$(go list ./... | grep -v '/test/')
	$(GO_TEST) -run '^Test($(SEQUENTIAL))$$' $(SEQUENTIAL_IN)
	$(IDLE_LINT) & lint=$$!; $(GO_TEST) -parallel 6 $$(go list ./test/... | grep -v -e /test/install -e /test/clients); \
		tests=$$?; wait $$lint && exit $$tests

# Other people's client libraries, against two frontends.
test-clients:
	@scripts/install-tools redis minio haproxy chromium node-modules python-clients
	$(GO_TEST) ./test/clients

# The tests that use Redis, on another server.
test-valkey:
	@scripts/install-tools valkey minio chromium haproxy node-modules python
	MILLRACE_TEST_REDIS=$(TOOLS)/valkey $(GO_TEST) -parallel 6 ./index ./ratelimit ./internal/journal ./test/e2e ./test/chaos

# The tests of Sentinel, Cluster and ACLs use settings that came with 7.0.
test-redis6:
	@scripts/install-tools redis6 minio
	MILLRACE_TEST_REDIS=$(TOOLS)/redis6 $(GO_TEST) -parallel 6 -run 'Index|FullRedis|Repair|Backup|Conditional|Replica' ./test/e2e

# Keeps today's formats for later releases to open, as test/golden/testdata/$(NAME).
golden:
	$(if $(NAME),,$(error give a new name, as in: make golden NAME=version2))
	@scripts/install-tools redis minio
	$(GO_TEST) -run TestTodays ./test/golden -keep $(NAME)

lint:
	@scripts/install-tools golangci-lint hadolint shellcheck terraform node-modules python
	go vet ./...
	$(TOOLS)/golangci-lint run
	$(NODE)/eslint --max-warnings 0 --config test/js/eslint.config.js test/js handlers/console
	$(NODE)/tsc --project handlers/console
	$(PYTHON)/ruff check --no-cache examples test/python test/apifuzz test/clients
	$(PYTHON)/ruff format --no-cache --check examples test/python test/apifuzz test/clients
	$(PYTHON)/mypy --strict --cache-dir $(CACHE)/mypy examples/python
	$(TOOLS)/hadolint Dockerfile
	CHECKPOINT_DISABLE=1 $(TOOLS)/terraform fmt -check -diff terraform
	$(TOOLS)/shellcheck .ci/run scripts/*

# Apart from `make test`, because these builds share nothing with it in Go's cache.
dist-test:
	go mod download
	go test -count=1 -timeout 30m ./test/install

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

api-fuzz:
	@scripts/install-tools redis minio schemathesis
	go test -count=1 -v -timeout 0 ./test/apifuzz -seed $(SEED) -examples $(EXAMPLES)

chaos:
	@scripts/install-tools redis minio
	go test -count=1 -v -parallel 3 -timeout 0 -run TestChaos ./test/chaos -seed $(SEED) -seeds $(SEEDS) -store $(STORE)

chaos-mutants:
	@scripts/install-tools redis minio
	go test -count=1 -v -timeout 60m -run TestMutants ./test/chaos -seed $(SEED) -mutants -patience 20s

screenshots: build
	@scripts/install-tools chromium node-modules
	node test/js/console/screenshots.js bin/millrace "$$(command -v chromium-headless-shell)" bin/screenshots
	cp bin/screenshots/streams-wide.png docs/console.png

tools:
	@scripts/install-tools redis minio chromium haproxy golangci-lint hadolint shellcheck terraform node-modules python schemathesis
