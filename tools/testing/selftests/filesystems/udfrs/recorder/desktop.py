# SPDX-License-Identifier: GPL-2.0
"""Discs under udev, which answers the eject button and tells a desktop what a drive holds."""

import os

from harness import settings, udev
from harness.checks import equal
from harness.programs import run
from harness.recorder import WRITE_ONCE
from harness.runner import cases
from harness.trees import noise, read


def press_eject(drive):
    """Returns whether the disc has come out, once udev has heard of the request."""
    assert not drive.press_eject(), "the door is not locked"
    drive.notice()
    udev.settle()
    return drive.status.tray_open


@cases(settings.scale(("dvd+r",), WRITE_ONCE))
def an_open_session_shows_and_stays_in_while_written(t, profile):
    t.beyond_udf()
    drive, data = t.drive(profile, closed_capacity=True), noise(100_000)
    run("mkfs.udfrs", "--label", "Photos", drive.node)
    with udev.running():
        drive.reinsert()
        udev.settle()
        seen = udev.properties(drive.node)
        equal((seen.get("ID_FS_TYPE"), seen.get("ID_FS_LABEL")), ("udf", "Photos"))

        with t.mount(drive, "record") as mount:
            (mount / "file").write_bytes(data)
            drive.reset_counters()
            assert not press_eject(drive), "udev has ejected a disc that is being written"
            equal(drive.counters.sectors_read, 0, "sectors read by udev")
            equal(os.path.realpath("/dev/disk/by-label/Photos"), drive.node)
        with t.mount(drive, "ro") as mount:
            equal(read(mount / "file"), data)
            assert press_eject(drive), "the button is dead on a disc that is only read"
