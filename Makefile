# SPDX-License-Identifier: GPL-2.0
#
# The commands for people; kbuild reads Kbuild instead. See "make help".

PREFIX ?= /usr/local

vm := tools/testing/vm
toolchain := $(vm)/toolchain
jobs := $(shell nproc)
kernel_build = $(shell $(vm)/cached $1)/build

# $(call kbuild,KERNEL,OUTPUT): build the module against KERNEL, in build/OUTPUT.
kbuild = mkdir -p build/$2 && MAKEFLAGS= $3 make -j$(jobs) --no-print-directory \
	-C "$1" M="$(CURDIR)" MO="$(CURDIR)/build/$2" modules

# For the shell to expand, so that any file name is safe.
export IMG OPTIONS

.NOTPARALLEL:
.PHONY: all module tools install run shell test lint test-native test-vm test-debug soak \
	bench clean distclean help FORCE

all: module tools

ifdef KDIR
# Rust code links only to a kernel from the same compiler: use ours if it is that one.
module:
	@test -f "$(KDIR)/rust/libkernel.rmeta" || { \
		echo "$(KDIR) has no rust/libkernel.rmeta: KDIR must be a kernel tree with" \
		     "CONFIG_RUST=y, after 'make modules_prepare'. Debian's headers are not enough." >&2; \
		exit 1; }
	$(call kbuild,$(abspath $(KDIR)),kdir,$(shell $(vm)/compiler-for "$(KDIR)"))
	cp build/kdir/fs/udfrs/udfrs.ko build/udfrs.ko
else
module: build/stock/udfrs.ko
	cp $< build/udfrs.ko
endif

build/stock/udfrs.ko: FORCE
	@$(vm)/setup kernel
ifneq ($(wildcard Kbuild),)
	$(call kbuild,$(call kernel_build,stock),stock,$(toolchain))
	$(toolchain) strip --strip-debug -o $@ build/stock/fs/udfrs/udfrs.ko
endif

build/debug/udfrs.ko: FORCE
	@$(vm)/setup debug
ifneq ($(wildcard Kbuild),)
	$(call kbuild,$(call kernel_build,debug),debug,$(toolchain)) CC=clang
	cp build/debug/fs/udfrs/udfrs.ko $@
endif

# Cargo allows no dot in a program's name.
tools:
ifneq ($(wildcard tools/udfrs/Cargo.toml),)
	$(toolchain) cargo build --release --locked --target-dir build/cargo
	@mkdir -p build/bin
	@for tool in mkfs-udfrs fsck-udfrs udfrsctl; do \
		[ ! -e build/cargo/release/$$tool ] || cp -uf build/cargo/release/$$tool build/bin/$$(echo $$tool | tr - .) || exit; \
	done
endif

install: tools
	install -D -m 755 -t "$(DESTDIR)$(PREFIX)/sbin" build/bin/*
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/share/man/man8" tools/udfrs/man/*.8

run shell:
	@$(vm)/show $@ "$$IMG" "$$OPTIONS"

clean:
	rm -rf build

distclean: clean
	cd "$(shell $(vm)/cached cache)" 2>/dev/null || exit 0; \
		rm -rf cargo extras-* guest-* linux-* root-*

help:
	@echo 'make [KDIR=dir]      build build/udfrs.ko and the tools in build/bin'
	@echo 'make install         install the tools and their manual pages (PREFIX, DESTDIR)'
	@echo 'make run [IMG=file]  mount IMG, or a sample, in QEMU and list it; IMG is never changed'
	@echo 'make shell IMG=file  the same, then a prompt; OPTIONS=rw makes IMG writable'
	@echo 'make clean           remove build/'
	@echo 'make distclean       also remove the cached toolchain and kernels'
