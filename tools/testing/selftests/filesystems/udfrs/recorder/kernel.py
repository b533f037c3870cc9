# SPDX-License-Identifier: GPL-2.0
"""The emulated recorder as the kernel's own drivers see it."""

import errno
import os

from harness.checks import equal, fails
from harness.programs import mkudffs
from harness.recorder import LONG_WRITE, READ, WRITE_ONCE
from harness.runner import cases, test
from harness.syscalls import opened
from harness.trees import noise


def mastered(t, medium):
    """The flat image of an empty volume from mkudffs."""
    path = t.path()
    mkudffs(path, f"-m {medium} -b 2048", 8192)
    return path


@cases(WRITE_ONCE)
def udf_finds_the_vat_of_an_open_session(t, profile):
    image = mastered(t, {"cd-r": "cdr", "bd-r": "bdr"}.get(profile, "dvdr"))
    drive = t.drive(t.disc(profile, image=image))
    with t.mount(drive, "ro", "udf") as mount:
        equal(os.listdir(mount), [])
        assert not drive.press_eject(), "the tray is not locked"
    assert drive.press_eject(), "the tray stays locked"
    equal(drive.counters.sectors_written, 0, "sectors written")


@cases(("dvd+rw", "dvd-ram", "bd-re", "cd-mrw"))
def udf_writes_where_the_drive_takes_single_sectors(t, profile):
    drive = t.drive(t.disc(profile, 8192, image=mastered(t, "hd")))
    data = noise(300_000)
    with t.mount(drive, "rw", "udf") as mount:
        (mount / "file").write_bytes(data)
    drive.reinsert()
    for device in (drive, drive.flat()):
        with t.mount(device, "ro", "udf") as mount:
            equal((mount / "file").read_bytes(), data)


@test
def a_reader_sees_only_closed_sessions(t):
    image = mastered(t, "dvdr")
    reader = t.drive(t.disc("dvd+r", image=image), "reader")
    with fails(errno.ENOMEDIUM, errno.EMEDIUMTYPE, errno.EINVAL):
        t.mount(reader, "ro", "udf")
    reader.insert(t.disc("dvd+r", image=image, close=True))
    equal(os.listdir(t.mount(reader, "ro", "udf")), [])


@test
def faults_reach_the_block_layer(t):
    image = t.path()
    image.write_bytes(noise(2048 * 256))
    drive = t.drive(t.disc("dvd+rw", 4096, image=image))
    drive.scratch(100)
    drive.fail(LONG_WRITE, READ, times=2)
    with opened(drive.node, os.O_RDONLY) as fd:
        equal(os.pread(fd, 4096, 0), image.read_bytes()[:4096])
        with fails(errno.EIO):
            os.pread(fd, 2048, 100 * 2048)
    assert drive.counters.commands[READ] >= 3, "the busy drive was not asked again"
