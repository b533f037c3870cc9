# SPDX-License-Identifier: GPL-2.0
"""Tests of the module that hold through FUSE as well: those of what its own glue does."""

import importlib

from harness import runner

USUAL = (
    "read.damage.the_log_names_the_block",
    "read.damage.costs_one_file:[bz]*",
    "read.options.owners_and_modes",
    "read.options.iocharset",
    "write.names.exchanges",
    "write.names.open_but_unlinked",
    "write.names.temporary_files",
    "write.xattrs.a_damaged_acl_grants_nothing",
    "write.xattrs.a_write_drops_capabilities",
    "write.xattrs.acls_*",
    "write.xattrs.errors",
    "write.xattrs.none_before_2_00",
)
RARE = (
    "read.damage.costs_one_file",
    "read.partitions.every_file_kind",
    "write.released",
    "write.space.a_full_volume_still_lets_go",
    "write.xattrs.set_get_list_remove",
)

for module in sorted({".".join(pattern.split(".")[:2]) for pattern in USUAL + RARE}):
    importlib.import_module(module)


def borrowed(patterns):
    return {test.name.replace(":", "/"): test for test in runner.select(patterns)}


TESTS = borrowed(USUAL + RARE)


@runner.cases(TESTS, set(TESTS) - set(borrowed(USUAL)))
def through_fuse(t, test):
    t.use_fuse()
    test.function(t, *test.arguments)
