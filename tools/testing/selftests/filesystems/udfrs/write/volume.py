# SPDX-License-Identifier: GPL-2.0
"""Operations on the whole volume, and its open and closed states."""

import concurrent.futures
import errno
import os
import struct
import subprocess
import time

from craft.fields import Tag, u16, u32, u64
from craft.nodes import directory, file
from harness import syscalls
from harness.checks import equal, eventually, fails
from harness.programs import load_module, run
from harness.runner import cases, test
from harness.samples import small_tree, varied_tree
from harness.syscalls import as_user, ioctl, opened
from harness.trees import COPIED, noise, populate, read, same_tree, snapshot

CREATE = os.O_RDWR | os.O_CREAT


@test
def syncfs_reaches_the_medium(t):
    disk, mount = t.fresh(mount="noatime")
    populate(mount)
    syscalls.syncfs(mount)
    same_tree(t.snapshot(t.pulled(disk), driver="udf"), snapshot(mount, COPIED))


@cases({"fsync": os.fsync, "fdatasync": os.fdatasync, "O_SYNC": None})
def synced_file_reaches_the_medium(t, sync):
    t.beyond_udf()
    disk, mount = t.fresh()
    os.mkdir(mount / "dir")
    with opened(mount / "dir/file", CREATE | (0 if sync else os.O_SYNC)) as fd:
        os.write(fd, noise(50_000))
        if sync:
            sync(fd)
        equal(read(t.mount(t.pulled(disk), "rw") / "dir/file"), noise(50_000))


@test
def remount(t):
    disk = t.mkudffs()
    mount = t.mount(disk)
    for turn in range(2):
        mount.remount("rw")
        with opened(mount / str(turn), CREATE) as fd:
            os.write(fd, noise(9000))
            with fails(errno.EBUSY):
                mount.remount("ro")
        mount.remount("ro")
        written = disk.sectors_changed()
        equal(disk.image.integrity.is_open, False, "open")
        t.fsck(disk)
        with fails(errno.EROFS):
            os.mkdir(mount / "new")
    equal(t.persists(disk, mount)["./1"]["content"], noise(9000))
    equal(disk.sectors_changed(), written, "sectors written while read-only")


@test
def freeze(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    (mount / "before").write_bytes(noise(50_000))
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        ioctl(mount, syscalls.FIFREEZE, size=4)
        try:
            writer = pool.submit((mount / "after").write_bytes, b"thawed")
            frozen = t.copy(disk)
            t.fsck(frozen)
            equal(frozen.image.integrity.is_open, False, "open")
            equal(read(t.mount(frozen, driver="udf") / "before"), noise(50_000))
            assert not writer.done(), "a write went through while frozen"
        finally:
            ioctl(mount, syscalls.FITHAW, size=4)
        writer.result()
    equal(t.persists(disk, mount)["./after"]["content"], b"thawed")


def trim(mount, start=0, length=2**64 - 1, minimum=0):
    reply = ioctl(mount, syscalls.FITRIM, struct.pack("QQQ", start, length, minimum))
    return struct.unpack("QQQ", reply)[1]


@test
def fitrim(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    for name in "first", "doomed", "last":
        (mount / name).write_bytes(noise(2 << 20, name))
        os.sync()
    os.unlink(mount / "doomed")
    os.sync()
    before = os.stat(disk.path).st_blocks
    with as_user(1000), fails(errno.EPERM):
        trim(mount)
    with fails(errno.EINVAL):
        trim(mount, length=1)
    equal(trim(mount, minimum=15 << 20), 0, "bytes trimmed with a minimum above every gap")
    (mount / "pending").write_bytes(noise(9000))
    assert trim(mount) >= (mount.free - 64) * 2048
    assert (before - os.stat(disk.path).st_blocks) * 512 >= 2_000_000, "the device kept the blocks"
    tree = t.persists(disk, mount)
    for name in "first", "last":
        equal(tree[f"./{name}"]["content"], noise(2 << 20, name))
    written = disk.sectors_changed()
    with fails(errno.EROFS):
        trim(t.mount(disk))
    equal(disk.sectors_changed(), written, "sectors discarded by a read-only mount")


def set_label(mount, label):
    ioctl(mount, syscalls.FS_IOC_SETFSLABEL, label, 256)


@test
def label(t):
    t.beyond_udf()
    disk, mount = t.fresh("-b 2048 --label=old")
    equal(syscalls.label(mount), "old")
    with as_user(1000), fails(errno.EPERM):
        set_label(mount, b"mine")
    for bad in b"\xff", b"n" * 200:
        with fails(errno.EINVAL, errno.ENAMETOOLONG):
            set_label(mount, bad)
    set_label(mount, "Été 日本".encode())
    equal(syscalls.label(mount), "Été 日本")
    mount.unmount()
    assert "\nlabel=Été 日本\n" in run("udfinfo", "--utf8", disk.path)
    image = disk.image
    recorded = [image.volume_descriptor(Tag.LOGICAL_VOLUME, r).data[84:212] for r in (False, True)]
    equal(recorded, [image.file_set.data[112:240]] * 2, "the copies of the label")
    mount = t.mount(disk)
    equal(syscalls.label(mount), "Été 日本")
    with fails(errno.EROFS):
        set_label(mount, b"new")


@test
def idle_volume_is_closed_unless_unlinked_files_are_open(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    with opened(mount / "unlinked", CREATE) as fd:
        os.write(fd, noise(9000))
        os.unlink(mount / "unlinked")
        os.fsync(fd)

        other, busy = t.fresh()
        (busy / "file").write_bytes(noise(50_000))
        began = time.monotonic()
        eventually(lambda: other.sectors_changed() > 100, "the data being written", 30)
        eventually(lambda: not other.image.integrity.is_open, "closing", 30)
        t.note(f"closed {time.monotonic() - began:.1f} s after the last write")
        stick = t.pulled(other)
        t.fsck(stick)
        equal(read(t.mount(stick, driver="udf") / "file"), noise(50_000))

        # The first volume has by now been idle for longer than the second.
        equal(disk.image.integrity.is_open, True, "open, with an unlinked file")
    eventually(lambda: not disk.image.integrity.is_open, "closing after the last close", 30)
    (busy / "again").write_bytes(b"reopened")
    equal(t.persists(other, busy)["./again"]["content"], b"reopened")


def left_open_by_us(t):
    """Returns a volume with an orphan on it, and its free count without the orphan."""
    disk, mount = t.fresh()
    populate(mount)
    syscalls.syncfs(mount)
    free = mount.free
    with opened(mount, os.O_TMPFILE | os.O_RDWR) as fd:
        os.write(fd, noise(500_000))
        os.fsync(fd)
        stick = t.pulled(disk)
    equal(stick.image.integrity.is_open, True, "open")
    return stick, free


@test
def our_unclean_volume_is_rebuilt(t):
    t.beyond_udf()
    stick, free = left_open_by_us(t)
    image = stick.image
    counts = image.integrity.counts
    image.set_free(image.entry("size-150001").runs()[0].block, True)
    image.set_free(5000, False)
    image.entry("size-4097").patch(48, u16(3))
    image.integrity.patch(40, u64(17))
    image.integrity.patch(image.integrity.use + 32, u32(1, 1))
    t.snapshot(stick)
    equal(stick.sectors_changed(), 0, "sectors written by a read-only mount")
    with t.mount(stick, "rw") as mount:
        os.mknod(mount / "new")
        os.unlink(mount / "new")
        equal(os.stat(mount / "size-4097").st_nlink, 2)
    equal(t.mount(stick).free, free, "free blocks")
    equal((image.integrity.is_open, image.integrity.counts), (False, counts))


@test
def remount_rebuilds_too(t):
    t.beyond_udf()
    stick, free = left_open_by_us(t)
    with t.mount(stick) as mount:
        os.stat(mount / "size-4097")
        mount.remount("rw")
        os.chmod(mount / "size-4097", 0o600)
    equal(t.mount(stick).free, free, "free blocks")
    t.fsck(stick)


@cases(["with-a-leak", "without"])
def foreign_unclean_volume_loses_nothing(t, variant):
    t.beyond_udf()
    disk = t.craft(varied_tree())
    image, disk.damaged = disk.image, variant == "with-a-leak"
    first = image.entry("long").runs()[0].block
    for block in range(first, first + 70):
        image.set_free(block, True)
    if disk.damaged:
        image.set_free(900, False)
    highest = image.integrity.next_id - 1
    image.integrity.patch(40, u64(16))
    image.integrity.mark_open()
    with t.mount(disk, "rw") as mount:
        said = " ".join(mount.log + t.driver_log())
        assert "hibernat" in said, f"no warning: {said}"
        with fails(errno.ENOSPC), open(mount / "filler", "wb", buffering=0) as filler:
            while True:
                filler.write(bytes(65536))
    assert image.entry("filler").unique_id > highest
    equal(read(t.mount(disk) / "long"), disk.volume.root["long"].content)
    if disk.damaged:
        assert not image.free_bits() >> 900 & 1
        for extent in image.entry("filler").runs():
            assert not extent.block <= 900 < extent.block + extent.length // 2048, (
                "the leak was reused"
            )


@cases(
    {
        "unreadable": lambda entry: entry.break_crc(),
        "unknown": lambda entry: entry.patch(20, u16(7)),
    }
)
def unclean_volume_that_cannot_be_scanned_is_not_written(t, damage):
    t.beyond_udf()
    disk = t.craft(small_tree())
    damage(disk.image.entry("dir/big"))
    disk.image.integrity.mark_open()
    t.refused(disk, "rw", errno.EACCES)
    equal(read(t.mount(disk) / "file"), b"hello")
    equal(disk.sectors_changed(), 0, "sectors written")


@test
def the_scan_can_be_killed(t):
    """Each read takes 50 ms, so the scan of 400 scattered entries has far to go when killed."""
    t.beyond_udf()
    load_module("dm-delay")
    tree = {str(n): directory({"file": file(noise(70_000))}) for n in range(200)}
    disk = t.craft(directory(tree), length=8192)
    disk.image.integrity.mark_open()
    device = t.mapped(disk)
    device.switch(f"0 {device.sectors} delay {disk.node} 0 50")
    target, reads = t.directory(), disk.statistics()[0]
    with subprocess.Popen(["mount", "-i", "-t", "udfrs", device.node, target]) as mounting:
        eventually(lambda: disk.statistics()[0] > reads + 60, "the scan beginning")
        mounting.kill()
    finished = os.path.ismount(target)
    if finished:
        run("umount", target)
    assert not finished, "the mount ran to its end"
    equal(disk.sectors_changed(), 0, "sectors written")
