# SPDX-License-Identifier: GPL-2.0

kernel_fs-helpers := kernel_fs/helpers.o kernel_fs/scsi/helpers.o

obj-$(CONFIG_UDFRS_FS) += udfrs.o
udfrs-y := udfrs_main.o kernel_fs/kernel_fs.o $(kernel_fs-helpers)

# kernel_fs is a crate of its own, so that it cannot name anything in udfrs.
kernel_fs-rmeta := $(obj)/kernel_fs/libkernel_fs.rmeta
kernel_fs-bindings := kernel_fs/bindings_generated.rs kernel_fs/helpers_generated.rs \
	kernel_fs/scsi/bindings_generated.rs

targets += $(kernel_fs-bindings)
clean-files += kernel_fs/libkernel_fs.rmeta

RUSTFLAGS_kernel_fs/kernel_fs.o += --crate-name kernel_fs --emit=metadata=$(kernel_fs-rmeta)
# See kernel_fs/compat.rs.
RUSTFLAGS_kernel_fs/kernel_fs.o += --cfg linux_$(VERSION)_$(PATCHLEVEL)
RUSTFLAGS_udfrs_main.o += --extern kernel_fs=$(kernel_fs-rmeta)

$(obj)/udfrs_main.o: $(src)/udfrs.rs $(obj)/kernel_fs/kernel_fs.o FORCE
	+$(call if_changed_rule,rustc_o_rs)

$(obj)/kernel_fs/kernel_fs.o: private export KERNEL_FS_OBJ := $(abspath $(obj))/kernel_fs
$(obj)/kernel_fs/kernel_fs.o: $(src)/kernel_fs/lib.rs \
    $(addprefix $(obj)/,$(kernel_fs-bindings)) FORCE
	+$(call if_changed_rule,rustc_o_rs)

# bindgen parses with libclang, which rejects many of GCC's options: keep those
# that decide what the headers declare and how it is laid out.
ifdef CONFIG_CC_IS_CLANG
kernel_fs-bindgen-cflags = -w $(filter-out $(CC_FLAGS_LTO),$(c_flags))
else
kernel_fs-bindgen-cflags = -w --target=$(shell $(CC) -dumpmachine) \
	-Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -std=% -m32 -m64 -m%-endian -fms-% -fshort-wchar -funsigned-char,$(c_flags))
endif

quiet_cmd_kernel_fs_bindgen = BINDGEN $@
      cmd_kernel_fs_bindgen = \
	$(BINDGEN) $< $(kernel_fs-bindgen-flags) --rust-target 1.85 --use-core \
		--ctypes-prefix ffi --no-layout-tests --no-doc-comments --no-derive-debug \
		--no-recursive-allowlist --default-non-copy-union-style manually_drop \
		-o $@ -- $(kernel_fs-bindgen-cflags) -fno-builtin -D__BINDGEN__; \
	sed -Ei -e 's/pub const FS_CONST_HELPER_/pub const /' \
		-e 's/pub fn (fs_helper_([a-zA-Z0-9_]*))/$(pound)[link_name = "\1"] pub fn \2/' $@

kernel_fs-bindgen-flags = $(shell grep -Ev '^$(pound)|^$$' $(<D)/bindgen_parameters)

$(obj)/kernel_fs/bindings_generated.rs: $(src)/kernel_fs/bindings_helper.h \
    $(src)/kernel_fs/bindgen_parameters FORCE
	$(call if_changed_dep,kernel_fs_bindgen)

$(obj)/kernel_fs/helpers_generated.rs: private kernel_fs-bindgen-flags = \
    --allowlist-function 'fs_helper_.*'
$(obj)/kernel_fs/helpers_generated.rs: $(src)/kernel_fs/helpers.c FORCE
	$(call if_changed_dep,kernel_fs_bindgen)

$(obj)/kernel_fs/scsi/bindings_generated.rs: $(src)/kernel_fs/scsi/helpers.c \
    $(src)/kernel_fs/scsi/bindgen_parameters FORCE
	$(call if_changed_dep,kernel_fs_bindgen)

# Only Rust calls the helpers, so they have no prototypes.
ccflags-remove-y += -Wmissing-prototypes -Wmissing-declarations
