# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What xfstests does not know of udfrs. Its common/rc has to source this last.

# as_udf FUNCTION: have FUNCTION take udfrs for udf, so that both get the same volumes.
as_udf() {
	eval "stock$(declare -f "$1")
	$1() { FSTYP=udf stock$1 \"\$@\"; }"
}

as_udf _scratch_mkfs
as_udf _try_scratch_mkfs_sized
as_udf _mkfs_dev

# Unlike udf, it is held to real answers from SEEK_HOLE.
_fstyp_has_non_default_seek_data_hole() {
	true
}

# The years 1 to 9999.
_filesystem_timestamp_range() {
	echo "-62135596800 253402300799"
}
