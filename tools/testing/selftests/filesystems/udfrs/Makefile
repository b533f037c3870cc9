# SPDX-License-Identifier: GPL-2.0

TEST_PROGS := run.py
TEST_FILES := craft faults fuse harness read recorder released write utilities

include ../../lib.mk
