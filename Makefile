# A thin front for CMake. CONTRIBUTING.md describes the targets.

DIR ?= build/demo
JOBS ?= $(shell nproc)
SANITIZED_SEEDS ?= 10
# Debian's own Python, which has Debian's pytest. The python3 on PATH may be another.
PYTHON ?= /usr/bin/python3
PYTEST = $(PYTHON) -m pytest
CTEST = ctest --parallel $(JOBS) --output-on-failure --no-tests=error --timeout 600

BUILD_PACKAGES = gcc libc6-dev cmake ninja-build pkgconf protobuf-c-compiler fuse3 libcmocka-dev \
    libfuse3-dev libglib2.0-dev libinih-dev libjansson-dev libprotobuf-c-dev librocksdb-dev libssl-dev \
    libuv1-dev libxxhash-dev
LINT_PACKAGES = clang-format clang-tidy flake8 mypy shellcheck python3
TEST_PACKAGES = python3-pytest python3-pytest-xdist spin acl faketime git iproute2
BENCH_PACKAGES = python3 iproute2 g++ moosefs-master moosefs-chunkserver moosefs-client glusterfs-server \
    ceph-mon ceph-mgr ceph-osd ceph-mds ceph-fuse ceph-common
BENCH ?= shoal passthrough moosefs glusterfs cephfs

.PHONY: all configure run stop lint format test test-programs test-sanitized test-models test-system \
    campaign bench clean
# Each step already uses every core, and apt allows one user at a time.
.NOTPARALLEL:

all: configure
	@cmake --build build --parallel $(JOBS)

configure:
	@scripts/install-packages $(BUILD_PACKAGES)
	@test -f build/build.ninja || cmake -S . -B build -G Ninja

run: all
	build/shoal up "$(DIR)"
	@echo "The volume is mounted at $$(realpath "$(DIR)")/mnt"
	@echo "To stop it and keep the data: make stop DIR='$(DIR)'"

stop:
	@test -x build/shoal || $(MAKE) all
	build/shoal down "$(DIR)"

# The compiler's warnings are errors, so building everything is part of the lint.
lint: all
	@scripts/install-packages $(LINT_PACKAGES)
	@cmake --build build --parallel $(JOBS) --target test_programs
	JOBS=$(JOBS) scripts/lint

format:
	@scripts/install-packages clang-format
	scripts/lint --format

test: test-programs test-sanitized test-models test-system

test-programs: configure
	@cmake --build build --parallel $(JOBS) --target test_programs
	$(CTEST) --test-dir build

test-sanitized: configure
	@test -f build/sanitized/build.ninja || \
	    cmake -S . -B build/sanitized -G Ninja -DSHOAL_OPTIMIZE=-O1 -DSHOAL_SANITIZE=address,undefined
	@cmake --build build/sanitized --parallel $(JOBS) --target test_programs
	SHOAL_SEEDS_MAX=$(SANITIZED_SEEDS) $(CTEST) --test-dir build/sanitized

test-models:
	@scripts/install-packages gcc libc6-dev spin
	if test -x tests/model/run; then tests/model/run; fi

# These tests mostly wait, for elections, leases and disks, so two run on each core.
test-system: all
	@scripts/install-packages $(TEST_PACKAGES)
	$(PYTEST) tests/scripts tests/system --numprocesses $$((2 * $(JOBS))) $(if $(ONLY),-k "$(ONLY)")

campaign: all
	@scripts/install-packages $(TEST_PACKAGES)
	$(PYTHON) tests/system/campaign.py $(ONLY) $(if $(SCALE),--scale $(SCALE))

bench: all
	@scripts/install-packages --no-services $(BENCH_PACKAGES)
	SHOAL="$(CURDIR)/build/shoal" $(PYTHON) bench/fsbench $(BENCH)

clean:
	@scripts/clean build
