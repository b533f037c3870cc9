# SPDX-License-Identifier: GPL-2.0
#
# Out-of-tree build. In a kernel tree, Kconfig sets the symbol instead.

export CONFIG_UDFRS_FS := m

obj-m += fs/udfrs/
