# TESTFLAGS=-race adds the race detector, which needs a C compiler.
TESTFLAGS ?=
FUZZTIME ?= 10s
SOAK ?= 10m
SEED ?= 0
LINT = github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

# make dist takes the version from the checkout, unless VERSION gives one.
VERSION ?=
TARGETS ?= linux/amd64 linux/arm64 darwin/arm64 darwin/amd64 windows/amd64

.PHONY: build dist test trials lint bench fuzz soak interop

build:
	CGO_ENABLED=0 go build -trimpath -o behalf ./cmd/behalf

dist:
	CGO_ENABLED=0 go run -trimpath ./internal/dev/dist -version '$(VERSION)' $(TARGETS)

test:
	go test -timeout 20m $(TESTFLAGS) ./...

# Real coding agents and toolchains, in a network that has only loopback. It needs scripts/install-test-tools.
trials: build
	go test -timeout 30m -count=1 -tags trials ./internal/dev/trials $(TRIALFLAGS)

# It needs scripts/install-test-tools.
lint:
	go run $(LINT) run ./...
	.tools/bin/ruff check --no-cache cmd examples
	.tools/bin/mypy --strict --explicit-package-bases --cache-dir .tools/mypy examples
	PATH="$$PWD/.tools/bin:$$PATH" biome lint --error-on-warnings --skip=style/noDescendingSpecificity internal/server/console/static/console.js internal/server/console/static/console.css
	PATH="$$PWD/.tools/bin:$$PATH" tsc --noEmit --allowJs --checkJs --strict --target es2023 --module esnext --moduleDetection force internal/server/console/static/console.js
	shellcheck .ci/run scripts/install-test-tools scripts/check-policy deploy/debian/postinst deploy/debian/prerm deploy/debian/postrm

bench: build
	go run ./internal/dev/bench ./behalf

# make test runs each fault once. With SEED=0 this picks a seed, and prints it.
soak:
	go test $(TESTFLAGS) -v -count=1 -timeout 0 ./internal/dev/faults -soak $(SOAK) -seed $(SEED)

# It needs cargo and a C compiler. INTEROPFLAGS=-record rewrites ockam/testdata.
CARGO_TARGET_DIR ?= ockam/interop/peer/target
interop:
	cargo build --locked --manifest-path ockam/interop/peer/Cargo.toml --target-dir $(CARGO_TARGET_DIR)
	OCKAM_PEER=$(abspath $(CARGO_TARGET_DIR))/debug/ockam-peer go test $(TESTFLAGS) -tags interop -count=1 -run '^TestRustPeer$$' ./ockam $(INTEROPFLAGS)

# make test runs only each target's seeds.
fuzz:
	@set -e; for package in $$(go list ./...); do \
		for target in $$(go test -list '^Fuzz' $$package | grep '^Fuzz'); do \
			echo $$package $$target; \
			go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done
