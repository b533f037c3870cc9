# SPDX-License-Identifier: GPL-2.0
"""Builds, parses and patches UDF images. It shares no code with the driver that it judges."""
