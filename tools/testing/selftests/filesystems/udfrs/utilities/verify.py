# SPDX-License-Identifier: GPL-2.0
"""udfrsctl verify reads the medium itself, and names the very block that fails."""

import json
import os

from harness.checks import equal
from harness.programs import run
from harness.runner import test
from harness.trees import noise, read

PICTURE = noise(100_000)


def with_picture(t, *options):
    """An image with the picture, and where in it that starts."""
    t.beyond_udf()
    tree = t.directory()
    (tree / "picture").write_bytes(PICTURE)
    disk = t.disk(lambda path: run("mkfs.udfrs", *options, "--from", tree, path, "2048"))
    return disk, read(disk.path).index(PICTURE[:512])


def bad_blocks(device):
    report = json.loads(run("udfrsctl", "verify", "--json", device.node, status=(1,)))
    return [(fault["path"], fault["block"]) for fault in report["faults"]]


@test
def a_sector_that_fails_behind_the_cache(t):
    disk, start = with_picture(t)
    device, bad = t.mapped(disk), (start // 512 + 16) | 5
    # The cache of a device lasts while it is open.
    holder = os.open(device.node, os.O_RDONLY)
    try:
        run("udfrsctl", "verify", device.node)
        device.switch(device.table([(bad * 512, 512)]))
        equal(os.pread(holder, 512, bad * 512), PICTURE[bad * 512 - start :][:512])
        equal(bad_blocks(device), [("/picture", bad)])
    finally:
        os.close(holder)


@test
def a_scratch_on_a_disc(t):
    disk, start = with_picture(t, "-m", "dvd")
    drive, bad = t.drive(t.disc("dvd-r", image=disk.path, finalise=True)), start // 2048 + 20
    run("udfrsctl", "verify", drive.node)
    drive.scratch(bad)
    drive.disc.damaged = True
    equal(bad_blocks(drive), [("/picture", bad)])
