# SPDX-License-Identifier: GPL-2.0
"""Reads and writes images with programs that owe nothing to udfrs or udf."""

import os

from .programs import run
from .trees import EXTRACTED, snapshot


def udfclient(path, block_size, commands, cwd, *options):
    """Runs commands in the root directory of the volume."""
    listing = run("udfclient", "-b", block_size, path, input="ls\nquit\n")
    volume = next(line for line in listing.splitlines() if line.count(":") >= 3 and "rwx" in line)
    script = "\n".join([f'cd "{volume.split(None, 4)[-1]}"', *commands, "quit\n"])
    run("udfclient", *options, "-b", block_size, path, input=script, cwd=cwd)


def put_by_udfclient(source, path, block_size):
    udfclient(path, block_size, [f"put {name}" for name in os.listdir(source)], source, "-W")


def read_by_udfclient(t, disk):
    target = t.directory()
    udfclient(disk.path, disk.image.block_size, ["get . out"], target)
    return snapshot(target / "out", EXTRACTED)


def read_by_7zip(t, disk):
    target = t.directory()
    run("7z", "x", "-tudf", f"-o{target}", disk.path)
    return snapshot(target, EXTRACTED)
