# SPDX-License-Identifier: GPL-2.0
"""Damage that a mount meets stays on record until fsck.udfrs has seen to it."""

import errno
import os

from craft.fields import Form, u16
from craft.nodes import directory, file
from harness import syscalls
from harness.checks import equal, eventually, fails
from harness.programs import run
from harness.runner import cases, test
from harness.samples import DAMAGE
from harness.trees import noise, read

CLEAN, CORRECTED, UNCORRECTED = 0, 1, 4


def fsck(disk, option, *status):
    run("fsck.udfrs", option, disk.path, status=status)


def volume(t):
    t.beyond_udf()
    names = {name: file(noise(9000)) for name in ("first", "bad", "last")}
    return t.craft(directory({"dir": directory(names, form=Form.SHORT), "good": file(b"good")}))


def bad_entry(disk):
    disk.image.entry("dir/bad").break_crc()


def no_links(disk):
    disk.image.entry("dir/bad").patch(48, u16(0))


def bad_name(disk):
    image = disk.image
    start, length = image.entry("dir").spans()[0]
    # The name follows 38 bytes of entry and a byte that gives its encoding.
    image.write(start + image.read(start, length).index(b"bad") - 39, bytes(16))


def open_it(mount):
    with fails(*DAMAGE, errno.ESTALE):
        read(mount / "dir/bad")


def pass_it(mount):
    equal(read(mount / "dir/last"), noise(9000))


@cases(
    {
        "entry": (bad_entry, open_it, "rw"),
        "continue": (bad_entry, open_it, "errors=continue"),
        "links": (no_links, open_it, "rw"),
        "skipped": (bad_name, pass_it, "rw"),
    }
)
def until_it_is_repaired(t, case):
    damage, meet, options = case
    disk = volume(t)
    damage(disk)
    fsck(disk, "-p", CLEAN)
    with t.mount(disk, options) as mount:
        meet(mount)
    for _ in range(2):
        equal(disk.image.integrity.is_open, True, "open")
        with t.mount(disk, "rw") as mount:
            (mount / "new").write_bytes(noise(9000))
    assert any("run fsck.udfrs" in line for line in t.driver_log()[-1:]), t.driver_log()
    fsck(disk, "-p", CORRECTED, UNCORRECTED)
    fsck(disk, "-y", CLEAN, CORRECTED)
    equal(disk.image.integrity.is_open, False, "open after the repair")
    before = len(t.driver_log())
    with t.mount(disk, "rw") as mount:
        equal(read(mount / "new"), noise(9000))
        os.unlink(mount / "new")
    equal(t.driver_log()[before:], [], "messages")


@test
def without_an_unmount(t):
    disk = volume(t)
    disk.damaged = True
    bad_entry(disk)
    mount = t.mount(disk, "rw")
    syscalls.syncfs(mount)
    open_it(mount)
    eventually(lambda: disk.image.integrity.is_open, "the record")
    fsck(t.pulled(disk), "-p", UNCORRECTED)


@test
def only_once_the_mount_is_writable(t):
    disk = volume(t)
    disk.damaged = True
    bad_entry(disk)
    with t.mount(disk, "ro") as mount:
        open_it(mount)
        os.sync()
        equal(disk.sectors_changed(), 0, "sectors written")
        mount.remount("rw")
    fsck(disk, "-p", UNCORRECTED)


@test
def after_udf_has_written(t):
    disk = volume(t)
    bad_name(disk)
    with t.mount(disk, "rw") as mount:
        pass_it(mount)
    # Without the damage, only the record can keep the volume open.
    sound = volume(t).image
    start, length = sound.entry("dir").spans()[0]
    disk.image.write(start, sound.read(start, length))
    for driver in "udf", "udfrs":
        with t.mount(disk, "rw", driver) as mount:
            (mount / driver).write_bytes(noise(9000))
    equal(disk.image.integrity.is_open, True, "open")
    fsck(disk, "-p", CORRECTED)
