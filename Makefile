# TESTFLAGS=-race adds the race detector, which needs a C compiler.
TESTFLAGS ?=
FUZZTIME ?= 10s
LINT = github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

.PHONY: build test lint bench fuzz

build:
	CGO_ENABLED=0 go build -trimpath -o behalf ./cmd/behalf

test:
	go test $(TESTFLAGS) ./...

# It needs scripts/install-test-tools.
lint:
	go run $(LINT) run ./...
	.tools/bin/ruff check --no-cache cmd examples
	.tools/bin/mypy --strict --explicit-package-bases --cache-dir .tools/mypy examples
	PATH="$$PWD/.tools/bin:$$PATH" biome lint --error-on-warnings --skip=style/noDescendingSpecificity internal/console/static/console.js internal/console/static/console.css
	PATH="$$PWD/.tools/bin:$$PATH" tsc --noEmit --allowJs --checkJs --strict --target es2023 --module esnext --moduleDetection force internal/console/static/console.js
	shellcheck .ci/run scripts/install-test-tools scripts/check-policy

bench: build
	go run ./internal/bench ./behalf

# It needs cargo and a C compiler. INTEROPFLAGS=-record rewrites ockam/testdata.
CARGO_TARGET_DIR ?= ockam/interop/peer/target
.PHONY: interop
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
