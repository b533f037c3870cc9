# SPDX-License-Identifier: GPL-2.0
"""A scratch on the newest VAT loses nothing, or else everything that reads the disc says so."""

import json
import os

from harness.checks import equal
from harness.programs import run
from harness.runner import test
from harness.trees import noise, read

ECC_BLOCK = 32


def record(t, drive, name):
    """Returns the sector of the newest VAT."""
    with t.mount(drive, "record") as mount:
        (mount / name).write_bytes(noise(300_000, name))
    said = run("udfrsctl", "history", "--json", drive.node).splitlines()
    return json.loads("".join(line for line in said if "warning" not in line))[0]["block"]


def two_recordings(t):
    t.beyond_udf()
    drive = t.drive(t.disc("bd-r", 16384))
    run("mkfs.udfrs", drive.node)
    return drive, record(t, drive, "one"), record(t, drive, "two")


@test
def an_unmount_leaves_a_second_copy(t):
    drive, _, last = two_recordings(t)
    drive.scratch(last + 1 - ECC_BLOCK, ECC_BLOCK)
    drive.reinsert()
    drive.disc.damaged = True
    equal(read(t.mount(drive) / "two"), noise(300_000, "two"))


@test
def the_loss_of_both_is_told_for_good(t):
    drive, _, last = two_recordings(t)
    drive.scratch(last + 1 - 2 * ECC_BLOCK, 2 * ECC_BLOCK)
    drive.reinsert()
    drive.disc.damaged = True

    def is_told(names):
        before = len(t.driver_log())
        with t.mount(drive) as mount:
            equal(sorted(os.listdir(mount)), names)
        assert "may be missing" in "".join(t.driver_log()[before:])
        out = t.path()
        assert "may be missing" in run("udfrsctl", "extract", drive.node, out, status=(1,))
        equal(sorted(os.listdir(out)), names)
        assert "missing" in run("fsck.udfrs", "-n", drive.node, status=(0, 4))

    is_told(["one"])
    record(t, drive, "three")
    is_told(["one", "three"])
