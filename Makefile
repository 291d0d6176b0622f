# Tools are pinned, and installed outside the checkout and its go.mod.
TOOLS     ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/larder-tools
LINT      := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
APIDIFF   := golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5
VERSITYGW := github.com/versity/versitygw/cmd/versitygw@v1.8.0
AZURITE   := azurite@3.35.0

# $(call tool,PACKAGE@VERSION) is the path of that tool; $(call install,...) puts it there.
tool    = $(TOOLS)/$(subst @,-,$(notdir $1))/$(firstword $(subst @, ,$(notdir $1)))
install = test -x '$(call tool,$1)' || GOBIN='$(dir $(call tool,$1))' go install $1
azurite = $(TOOLS)/$(subst @,-,$(AZURITE))/node_modules/.bin/azurite-blob

AREAS    ?= sortedmap metacache memcache lrudisk derived command gobuild
FUZZTIME ?= 30s
BASE     ?= $(shell git log -1 --format=%H -- .ci/released)

.PHONY: help test test-norace demo lint bench interop fuzz cross test-386 install-check apidiff

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  make %-14s %s\n", $$1, $$2 }' Makefile

test: ## Run the tests under the race detector
	go test -race ./...

test-norace: ## Run the tests on the code as it ships, which the race detector changes
	go test ./...

demo: ## Index a Go source tree cold, then warm (SRC=folder; default Go's own)
	@go run ./docs/examples/symbols "$${SRC:-$$(go env GOROOT)/src}"

lint: ## Run gofmt, go vet and golangci-lint on both modules
	@$(call install,$(LINT))
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "gofmt would change:" $$unformatted; exit 1; }
	go mod tidy -diff && go vet ./... && '$(call tool,$(LINT))' run
	cd internal/bench && go mod tidy -diff && go vet ./... && '$(call tool,$(LINT))' run

bench: ## Measure beside the peers (AREAS=memcache RUN=regexp TRACES=folder)
	@cd internal/bench && for area in $(AREAS); do \
		TRACES='$(abspath $(TRACES))' go run ./$$area -run '$(RUN)' || exit 1; done

interop: ## Test with OkHttp, nginx, an S3 server, Azurite and the go command (needs Java, libokhttp-java, nginx, npm)
	@$(call install,$(VERSITYGW))
	@test -x '$(azurite)' || npm install --silent --no-audit --no-fund --ignore-scripts --prefix '$(TOOLS)/$(subst @,-,$(AZURITE))' $(AZURITE)
	cd internal/bench && VERSITYGW='$(call tool,$(VERSITYGW))' AZURITE='$(azurite)' go test -count=1 -timeout 30m ./...

fuzz: ## Run each fuzz target for FUZZTIME
	@.ci/fuzz '$(FUZZTIME)'

cross: ## Build and vet for Linux, macOS, Windows and Android on amd64 and arm64
	@.ci/cross

test-386: ## Run the tests with 32-bit words, or only vet them where the kernel cannot
	@.ci/test-386

install-check: ## Install the last commit from a git URL and from a module zip
	@.ci/install-check

apidiff: ## Fail on an incompatible API change since BASE (default: the last release)
	@$(call install,$(APIDIFF))
	@.ci/apidiff '$(call tool,$(APIDIFF))' '$(BASE)'
