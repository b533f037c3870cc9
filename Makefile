# SPDX-License-Identifier: GPL-2.0
#
# The commands for people; kbuild reads Kbuild instead. See "make help".

PREFIX ?= /usr/local
# mount(8) looks for its helpers in /sbin only, so a link there leads to the one in /usr/local.
helper_link = $(DESTDIR)$(realpath /sbin)/mount.udfrs

vm := tools/testing/vm
toolchain := $(vm)/toolchain
suite := /usr/bin/python3 tools/testing/suite/run.py
jobs := $(shell nproc)
# For the shell to expand, once the set-up has chosen a kernel.
kernel_build = $$($(vm)/cached $1)/build
# Each series of kernel has a directory, so that a change of UDFRS_KERNEL rebuilds nothing.
series := $(addprefix -,$(UDFRS_KERNEL))

# $(call kbuild,KERNEL,OUTPUT): build the module against KERNEL, in build/OUTPUT.
kbuild = mkdir -p build/$2 && MAKEFLAGS= $3 make -j$(jobs) --no-print-directory \
	-C "$1" M="$(CURDIR)" MO="$(CURDIR)/build/$2" modules

user_tools := udfrs-fuse udfrsctl
tools := mkfs.udfrs fsck.udfrs mount.udfrs $(user_tools)
release := build/cargo/release
# Cargo allows no dot in a program's name.
built = $(release)/$(subst .,-,$1)

# Debian's zsh has one directory for its packages, and another for /usr/local.
zsh_functions := zsh/$(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)
define install_completions
install -D -m 644 /dev/null "$(DESTDIR)$(PREFIX)/share/$3"
$(call built,$1) --completions $2 >"$(DESTDIR)$(PREFIX)/share/$3"
endef

# An ordinary user's path has no sbin.
define install_tool
install -D $(call built,$1) "$(DESTDIR)$(PREFIX)/$(if $(filter $1,$(user_tools)),bin,sbin)/$1"
$(call install_completions,$1,bash,bash-completion/completions/$1)
$(call install_completions,$1,zsh,$(zsh_functions)/_$1)
$(call install_completions,$1,fish,fish/vendor_completions.d/$1.fish)

endef

# For the shell to expand, so that any file name is safe.
export IMG OPTIONS
export PYTHONDONTWRITEBYTECODE := 1

.NOTPARALLEL:
.PHONY: all module clippy-module tools install install-tree deb run shell setup test lint \
	test-native test-vm test-small test-debug test-udf test-deb test-tree test-arm64 \
	soak fuzz fuzz-coverage fuzz-vm bench clean distclean help FORCE

all: module tools

ifdef KDIR
# Rust code links only to a kernel from the same compiler: use ours if it is that one.
module:
	@compiler=$$($(vm)/compiler-for "$(KDIR)") && $(call kbuild,$(abspath $(KDIR)),kdir,$$compiler)
	cp build/kdir/fs/udfrs/udfrs.ko build/udfrs.ko
else
module: build/stock/udfrs.ko
	cp $< build/udfrs.ko
endif

build/stock/udfrs.ko: FORCE
	@$(vm)/setup kernel
	$(call kbuild,$(call kernel_build,stock),stock$(series),$(toolchain)) || \
		$(vm)/blame-kernel
	@mkdir -p $(@D)
	$(toolchain) strip --strip-debug -o $@ build/stock$(series)/fs/udfrs/udfrs.ko

build/debug/udfrs.ko: FORCE
	@$(vm)/setup debug
	$(call kbuild,$(call kernel_build,debug),debug$(series),$(toolchain)) CC=clang
	install -D -m 644 build/debug$(series)/fs/udfrs/udfrs.ko $@

clippy-module:
	@$(vm)/setup kernel
	$(call kbuild,$(call kernel_build,stock),clippy,flock build/clippy $(toolchain)) \
		CLIPPY=1 KRUSTFLAGS=-Dwarnings KCFLAGS=-Werror

tools:
	RUSTC_WORKSPACE_WRAPPER="$(CURDIR)/$(vm)/link-statically" \
		$(toolchain) cargo build --release --locked --target-dir build/cargo
	@mkdir -p build/bin
	@$(foreach tool,$(tools),cp -uf $(call built,$(tool)) build/bin/$(tool) &&) :

# Under sudo, a build would fill a second cache, and leave root's files in the checkout.
install: $(if $(and $(SUDO_USER),$(wildcard build/bin/*)),,tools)
	$(foreach tool,$(tools),$(call install_tool,$(tool)))
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/share/man/man8" tools/udfrs/man/*.8
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/lib/udev/rules.d" tools/udfrs/udev/*.rules
ifeq ($(PREFIX),/usr/local)
	@[ -e "$(helper_link)" ] || \
		{ mkdir -p "$(dir $(helper_link))" && ln -sfv $(PREFIX)/sbin/mount.udfrs "$(helper_link)"; } || \
		echo "Without that link, mount needs '-o loop' for an image." >&2
else ifneq ($(PREFIX),/usr)
	@echo "For mount to take an image without '-o loop', link $(PREFIX)/sbin/mount.udfrs into /sbin."
endif

install-tree:
	@tools/packaging/install-tree "$(or $(KDIR),$(error give the kernel's source in KDIR))"

deb:
	$(toolchain) --builder tools/packaging/build-debs build/deb $(VERSION)

run shell:
	@$(vm)/show $@ "$$IMG" "$$OPTIONS"

setup:
	@$(vm)/setup kernel guest players

# A guest leaves a core idle, on which the later suites are compiled; they show any errors.
test: setup
	@printf '%s\0' '$(suite) harness kselftests native lint' \
		'chrt --idle 0 $(toolchain) cargo test --workspace --locked --no-run >/dev/null 2>&1; \
		chrt --idle 0 $(suite) lint --names clippy clippy_module >/dev/null 2>&1; :' | \
		xargs -0 -n 1 -P 2 sh -c

lint: setup
	@$(suite) lint --names $(TESTS)

test-native:
	@$(vm)/setup extras players
	@$(suite) native --names $(TESTS)

test-vm: setup tools
	@set -f; $(suite) kselftests --names $(TESTS)

test-small: setup tools
	@set -f; $(suite) kselftests --small --names $(TESTS)

test-debug: build/debug/udfrs.ko tools
	@$(vm)/setup guest
	@set -f; $(suite) kselftests --debug --names $(TESTS)

test-udf: setup tools
	@set -f; $(suite) kselftests --driver udf --names $(TESTS)

test-deb: deb tools
	@tools/testing/packaging/debs

test-tree: setup tools
	@tools/testing/packaging/tree

test-arm64: tools
	@$(vm)/setup arm64
	@tools/testing/packaging/arm64

soak: setup tools
	@$(suite) native kselftests --soak

fuzz:
	@tools/testing/fuzz/run fuzz $(or $(DURATION),600)

fuzz-coverage:
	@tools/testing/fuzz/run coverage

fuzz-vm: setup tools
	@tools/testing/fuzz/run module $(or $(COUNT),1000)

bench: setup tools
	$(toolchain) cargo build --release --locked --target-dir build/cargo \
		--manifest-path tools/testing/bench/Cargo.toml
	@/usr/bin/python3 tools/testing/bench/bench.py $(if $(RUNS),--runs $(RUNS)) $(WORKLOADS)

clean:
	rm -rf build

distclean: clean
	cd "$(shell $(vm)/cached cache)" 2>/dev/null || exit 0; \
		rm -rf $(shell $(vm)/cached cache_patterns)

help:
	@echo 'make [KDIR=dir]      build build/udfrs.ko and the tools in build/bin'
	@echo 'make install         install the tools, with manual pages, completions and udev rules (PREFIX, DESTDIR)'
	@echo 'make deb             build the Debian source and binary packages in build/deb'
	@echo 'make install-tree    add udfrs to the kernel source in KDIR'
	@echo 'make run [IMG=file]  mount IMG, or a sample, in QEMU and list it; IMG is never changed'
	@echo 'make shell IMG=file  the same, then a prompt; OPTIONS=rw makes IMG writable'
	@echo 'make setup           fill the cache (UDFRS_CACHE) now; every target does so as needed'
	@echo 'make test            run the linters, the native tests and the kselftests'
	@echo 'make lint            only the linters;      TESTS=... selects some, down to test-udf'
	@echo 'make test-native     only the native tests'
	@echo 'make test-vm         only the kselftests'
	@echo 'make test-small      the kselftests in a guest of 256 MiB'
	@echo 'make test-debug      the kselftests on a kernel with KASAN, lockdep and kmemleak'
	@echo 'make test-udf        the kselftests on the C driver, as far as they apply to it'
	@echo 'make test-deb        install, use, upgrade and remove the packages on a new system'
	@echo 'make test-tree       build, check and boot udfrs as part of a kernel tree'
	@echo 'make test-arm64      build the module for arm64, and read and write volumes there'
	@echo 'make soak            the long forms of the native tests and the kselftests'
	@echo 'make fuzz            fuzz the core and the tools (DURATION=600, in seconds)'
	@echo 'make fuzz-coverage   the lines of the core that the fuzzer has reached'
	@echo 'make fuzz-vm         damaged volumes through the module, in 256 MiB (COUNT=1000)'
	@echo 'make bench           udfrs beside udf and ext4 (WORKLOADS=..., RUNS=5)'
	@echo 'make clean           remove build/'
	@echo 'make distclean       also remove the cached toolchain and kernels'
