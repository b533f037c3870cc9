# SPDX-License-Identifier: GPL-2.0
"""The test runner, and what tests need of the kernel: devices, mounts and system calls."""
