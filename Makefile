# Builds and Python environments live outside the clone, so that every clone can reuse them.
SKYWATCH_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/skywatch
CARGO_TARGET_DIR ?= $(SKYWATCH_CACHE)/target
export SKYWATCH_CACHE CARGO_TARGET_DIR

PYTHON ?= python3
DUCKDB_VERSIONS := 1.5.6 2.0.1
# Both versions open a file that the older one wrote, but not the reverse.
DUCKDB_VERSION ?= 1.5.6

EXTENSION_DIRECTORY ?= $(HOME)/.duckdb/extensions
FUZZ_SECONDS ?= 180
# An end-to-end test mostly waits, so it takes this many to keep two cores busy.
TEST_WORKERS ?= 7
# The protocol's own test files. Without the folder, their tests show as skipped.
ATPROTO_FIXTURES ?= ../shared/data/public
override ATPROTO_FIXTURES := $(abspath $(ATPROTO_FIXTURES))
export ATPROTO_FIXTURES

EXTENSION := build/release/skywatch.duckdb_extension
COMMAND := build/release/skywatch
# The copy that DuckDB's distribution pipeline uploads.
UPLOADED_EXTENSION := build/release/extension/skywatch/skywatch.duckdb_extension
# On macOS the pipeline builds for both processors on one kind of machine.
RUST_TARGET := $(if $(OSX_BUILD_ARCH),$(subst arm64,aarch64,$(OSX_BUILD_ARCH))-apple-darwin)
TOOLS := $(SKYWATCH_CACHE)/tools/bin
CHECKERS := $(SKYWATCH_CACHE)/checkers
ENVIRONMENT := $(PYTHON) scripts/environment.py

.PHONY: release run install dist wheel test test-refnet test-container test-install test-spark bench soak fuzz lint clean duckdb tools
.PHONY: claim-target refnet test-models test-programs configure configure_ci set_duckdb_version set_duckdb_tag set_duckdb_repository test_release
.NOTPARALLEL:

release: claim-target
	@command -v nasm >/dev/null || [ "$$(uname -m)" != x86_64 ] || \
		echo "note: without nasm, JPEG decoding is slower" >&2
	cargo build --release --locked --workspace $(RUST_TARGET:%=--target %)
	$(PYTHON) scripts/package.py $(CARGO_TARGET_DIR)$(RUST_TARGET:%=/%)/release $(EXTENSION) $(UPLOADED_EXTENSION) $(COMMAND)

run: release
	@$(ENVIRONMENT) duckdb-$(DUCKDB_VERSION) duckdb==$(DUCKDB_VERSION) duckdb-cli==$(DUCKDB_VERSION)
	@PYTHONPATH=test $(PYTHON) scripts/run.py $(DUCKDB_VERSION)

install: release
	@$(PYTHON) scripts/distribute.py install $(EXTENSION) "$(EXTENSION_DIRECTORY)" $(DUCKDB_VERSIONS)

dist: release
	@$(PYTHON) scripts/distribute.py dist $(EXTENSION) build/repository $(DUCKDB_VERSIONS)

# The wheel's build hook calls `make release`.
wheel:
	@$(ENVIRONMENT) wheel $$(grep '^hatchling==' test/requirements.txt)
	rm -rf build/wheels
	$(SKYWATCH_CACHE)/wheel/bin/hatchling build --target wheel --directory build/wheels

# The library's own tests compile all of it again, which takes minutes if it is optimised.
test: test-programs release duckdb tools test-models
	cargo test --release --locked --workspace --lib --bins --config profile.release.package.skywatch.opt-level=0
	cargo test --release --locked --workspace --test parsers -- $$([ ! -d "$$ATPROTO_FIXTURES" ] || echo --include-ignored)
	@scripts/checkers.sh "$(CHECKERS)" docker-compose promtool
	$(TOOLS)/pytest -n $(TEST_WORKERS) --dist worksteal test/e2e $(PYTEST_ARGS)

test-refnet: refnet
	$(TOOLS)/pytest test/refnet $(PYTEST_ARGS)

refnet: test-programs release duckdb tools
	test/refnet/setup.sh
	@scripts/system_packages.sh caddy:caddy

test-container: release duckdb tools
	$(TOOLS)/pytest test/container/test_image.py $(PYTEST_ARGS)

test-install: test-programs wheel duckdb tools
	test/refnet/setup.sh
	$(TOOLS)/pytest test/container/test_fresh_clone.py test/container/test_pip_install.py $(PYTEST_ARGS)

test-spark: release duckdb
	@command -v java >/dev/null || { echo "Spark needs Java 17 or later, such as Debian's default-jre-headless" >&2; exit 1; }
	@$(ENVIRONMENT) spark -r test/spark/requirements.txt
	$(SKYWATCH_CACHE)/spark/bin/pytest test/spark $(PYTEST_ARGS)

bench: release duckdb tools test-models
	test/refnet/setup.sh
	cargo build --release --locked --workspace --example hash_images
	@$(ENVIRONMENT) bench -r test/bench/requirements.txt
	PYTHONPATH=test $(SKYWATCH_CACHE)/bench/bin/python -m bench.run $(BENCH_ARGS)

soak: release duckdb tools
	PYTHONPATH=test $(TOOLS)/python test/bench/soak.py $(SOAK_ARGS)

fuzz: claim-target
	test/fuzz/run.sh $(FUZZ_SECONDS) $(FUZZ_TARGETS)

lint: claim-target tools
	cargo fmt --all --check
	cargo clippy --release --locked --workspace --all-targets --all-features -- -D warnings
	$(TOOLS)/ruff check .
	$(TOOLS)/ruff format --check .
	$(TOOLS)/mypy python scripts
	@scripts/system_packages.sh shellcheck:shellcheck
	shellcheck --external-sources --check-sourced .ci/run $(wildcard scripts/*.sh test/*/*.sh)
	@scripts/checkers.sh "$(CHECKERS)" actionlint
	@PATH="$$PATH:$(CHECKERS)/bin"; if command -v actionlint >/dev/null; then echo actionlint && actionlint .github/workflows/*.yml; \
		else echo "SKIPPED: the workflows are not checked, since actionlint is missing" >&2; fi

duckdb:
	@$(foreach version,$(DUCKDB_VERSIONS),$(ENVIRONMENT) duckdb-$(version) duckdb==$(version) duckdb-cli==$(version) &&) true

tools:
	@$(ENVIRONMENT) tools -r test/requirements.txt

# Cargo goes by the files' times, so it would take another clone's later build for one of this clone.
claim-target:
	@[ "$$(cat "$(CARGO_TARGET_DIR)/clone" 2>/dev/null)" = "$(CURDIR)" ] || { mkdir -p "$(CARGO_TARGET_DIR)" && \
		touch src/lib.rs command/src/main.rs test/fuzz/main.rs test/simnet/src/lib.rs test/simnet/src/main.rs && \
		echo "$(CURDIR)" >"$(CARGO_TARGET_DIR)/clone"; }

test-models: tools
	@PYTHONPATH=test $(TOOLS)/python -m support.onnx_models

test-programs:
	@scripts/system_packages.sh chromium,google-chrome:chromium openssl:openssl setpriv:util-linux ip:iproute2 \
		tesseract:tesseract-ocr

clean:
	rm -rf build

# DuckDB's distribution pipeline calls these around `release`. The stable C API needs no DuckDB source to set up.
configure configure_ci set_duckdb_version set_duckdb_tag set_duckdb_repository:
	@:

# The pipeline's Linux container is made for building, and may have no Python that DuckDB runs on.
ifeq ($(LINUX_CI_IN_DOCKER),1)
test_release:
	@echo "test_release is skipped inside the pipeline's Linux container (LINUX_CI_IN_DOCKER=1)"
else
test_release: duckdb
	@$(foreach version,$(DUCKDB_VERSIONS),$(SKYWATCH_CACHE)/duckdb-$(version)/bin/python scripts/check_release.py $(UPLOADED_EXTENSION) &&) true
endif
