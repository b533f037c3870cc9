# SPDX-License-Identifier: GPL-2.0
"""Devices that fail or vanish, and damage met while writing."""

import concurrent.futures
import contextlib
import errno
import glob
import os
import pathlib
import threading

from craft.fields import Flag, Form, u16, u32
from craft.nodes import directory, file
from harness import syscalls
from harness.checks import equal, eventually, fails
from harness.kinds import FAULT_KINDS
from harness.programs import load_module, run
from harness.runner import cases, test
from harness.samples import DAMAGE, small_tree
from harness.syscalls import opened
from harness.trees import noise, read

CREATE = os.O_RDWR | os.O_CREAT


def with_a_safe_file(t, options="rw"):
    device = t.mapped(t.mkudffs())
    mount = t.mount(device, options)
    (mount / "safe").write_bytes(noise(50_000))
    syscalls.fsync(mount / "safe")
    return device, mount


def recovers(t, device, mount):
    """Once the device works again, the volume must need no outside tool."""
    mount.unmount()
    device.heal()
    with t.mount(device, "rw") as mount:
        equal(read(mount / "safe"), noise(50_000))
        (mount / "later").write_bytes(noise(50_000, 1))


@cases({"new-data": ("new", 9000), "overwrite": ("old", 9000), "embedded": ("new", 10)})
def write_error_reaches_fsync(t, case):
    name, length = case
    device, mount = with_a_safe_file(t)
    (mount / "old").write_bytes(noise(20_000))
    os.sync()
    with opened(mount / name, CREATE) as fd:
        device.fail_writes()
        # A commit in the background may have met the error first.
        with fails(errno.EIO, errno.EROFS):
            os.write(fd, noise(length))
            os.fsync(fd)
    recovers(t, device, mount)


@test
def failed_data_is_not_replaced_by_old_blocks(t):
    t.beyond_udf()
    device, mount = with_a_safe_file(t, "errors=continue")
    with opened(mount / "file", CREATE) as fd:
        syscalls.fallocate(fd, 0, 0, 65536)
        os.fsync(fd)
        ranges = [(extent.physical, extent.length) for extent in syscalls.fiemap(mount / "file")]
        for offset, length in ranges:
            device.disk.image.write(offset, b"\xee" * length)
        device.switch(device.table(ranges))
        os.write(fd, noise(65536))
        with fails(errno.EIO):
            os.fsync(fd)
        with fails(errno.EIO):
            syscalls.write_direct(mount / "file", 0, noise(4096))
    (mount / "elsewhere").write_bytes(noise(9000))
    syscalls.fsync(mount / "elsewhere")
    recovers(t, device, mount)
    equal(read(t.mount(device) / "file"), bytes(65536))


@test
def failed_queued_direct_write_gives_its_blocks_back(t):
    t.beyond_udf()
    device, mount = with_a_safe_file(t, "errors=continue")
    with opened(mount / "file", CREATE | os.O_DIRECT) as fd:
        # Only a write that does not extend the file is queued.
        os.ftruncate(fd, 1 << 20)
        equal(syscalls.write_queued(fd, 0, noise(4096)), 4096)
        os.fsync(fd)
        free, image = mount.free, device.disk.image
        (written,) = syscalls.fiemap(mount / "file")
        unused = written.physical + written.length, 4 << 20
        image.write(unused[0], b"\xee" * unused[1])
        device.switch(device.table([unused]))
        equal(syscalls.write_queued(fd, 65536, noise(65536)), -errno.EIO)
        device.heal()
        equal(read(mount / "file"), noise(4096).ljust(1 << 20, b"\0"))
    os.sync()
    equal(mount.free, free, "free blocks")
    tree = t.persists(device, mount)
    equal(tree["./file"]["content"], noise(4096).ljust(1 << 20, b"\0"))
    equal(image.integrity.is_open, False, "open")


@test
def metadata_write_error_makes_the_volume_read_only(t):
    t.beyond_udf()
    device, mount = with_a_safe_file(t)
    device.fail_writes()
    with fails(errno.EIO):
        os.mkdir(mount / "dir")
        syscalls.syncfs(mount)
    device.heal()
    with fails(errno.EROFS):
        os.mkdir(mount / "another")
    equal(read(mount / "safe"), noise(50_000))
    recovers(t, device, mount)


def stall(device, mount):
    """Fails the commit of "dir", and leaves the device failing."""
    device.fail_writes()
    os.mkdir(mount / "dir")
    with fails(errno.EIO):
        syscalls.fsync(mount / "dir")


def stalled(t):
    t.beyond_udf()
    device, mount = with_a_safe_file(t)
    syscalls.syncfs(mount)
    stall(device, mount)
    return device, mount


@test
def accepted_changes_are_written_once_the_disk_works(t):
    device, mount = stalled(t)
    device.heal()
    syscalls.fsync(mount / "dir")
    assert "emergency_ro" in mount.options
    mount.remount("ro")
    equal(device.disk.image.integrity.is_open, False, "open")
    mount.remount("rw")
    os.mkdir(mount / "another")
    mount.unmount()
    equal(sorted(os.listdir(t.mount(device, "ro", "udf"))), ["another", "dir", "safe"])


@test
def lazy_times_are_written_once_the_disk_works(t):
    t.beyond_udf()
    device, mount = with_a_safe_file(t, "lazytime")
    os.utime(mount / "safe", (0, 0))
    syscalls.syncfs(mount)
    syscalls.write_direct(mount / "safe", 0, noise(4096))
    stall(device, mount)
    device.heal()
    syscalls.fsync(mount / "safe")
    modified = os.stat(mount / "safe").st_mtime_ns
    mount.unmount()
    equal(os.stat(t.mount(device) / "safe").st_mtime_ns, modified)


@test
def remounting_read_only_gives_up_on_a_failing_disk(t):
    device, mount = stalled(t)
    mount.remount("ro")
    device.heal()
    before = device.disk.path.read_bytes()
    mount.unmount()
    assert device.disk.path.read_bytes() == before, "a read-only mount wrote"
    with t.mount(device, "rw") as mount:
        equal(os.listdir(mount), ["safe"])


@test
def nothing_is_written_after_a_failed_flush(t):
    """The device may have dropped data that the next commit would describe."""
    t.beyond_udf()
    device, mount = with_a_safe_file(t)
    syscalls.syncfs(mount)
    device.fail_writes()
    for _ in range(2):
        with fails(errno.EIO):
            syscalls.fsync(mount / "safe")
        device.heal()
    recovers(t, device, mount)


@cases(["found", "named"])
def an_unreadable_vat_is_not_recorded_over(t, earlier):
    disk = FAULT_KINDS["vat-image"].make(t, 2048, 2 << 20)

    def last_block():
        return (len(disk.path.read_bytes().rstrip(b"\0")) - 1) // 2048

    options = "record" if earlier == "found" else f"record,lastblock={last_block()}"
    device = t.mapped(disk)
    with t.mount(device, "record") as mount:
        (mount / "safe").write_bytes(noise(50_000))
    device.fail_reads(range(last_block() - 1, last_block() + 1))
    t.refused(device, options, errno.EACCES)
    device.heal()
    equal(read(t.mount(device, "record") / "safe"), noise(50_000))


@cases(["rw", "errors=remount-ro", "errors=continue"])
def damage_met_while_writable(t, options):
    t.beyond_udf()
    disk = t.craft(small_tree())
    disk.damaged = True
    disk.image.entry("dir/big").break_crc()
    mount = t.mount(disk, options)
    goes_on = options == "errors=continue"
    equal("errors=continue" in mount.options, goes_on, "shown")
    with fails(*DAMAGE):
        os.unlink(mount / "dir/big")
    with contextlib.nullcontext() if goes_on else fails(errno.EROFS):
        (mount / "new").write_bytes(noise(9000))
    mount.unmount()
    mount = t.mount(disk)
    equal((read(mount / "file"), os.path.exists(mount / "new")), (b"hello", goes_on))


@test
def what_deleted_names_lead_to_is_no_damage(t):
    """The blocks of a deleted file may be anyone's by now."""
    t.beyond_udf()
    gone = {
        "entry": file(),
        "extents": file(noise(9000)),
        "dir": directory({"child": file()}),
        "names": directory({"child": file()}, form=Form.SHORT),
    }
    for node in gone.values():
        node.flags = Flag.DELETED
    disk = t.craft(directory(gone))
    image, disk.damaged = disk.image, True
    entries = {n: image.entry_at(disk.volume.place(node).entry.block) for n, node in gone.items()}
    for entry in entries.values():
        entry.patch(48, u16(1))
    entries["entry"].break_crc()
    entries["extents"].patch(entries["extents"].body_offset + 4, u32(1 << 30))
    entries["dir"].child("child").break_crc()
    image.write(entries["names"].spans()[0][0], noise(2048))
    mount = t.mount(disk, "rw,undelete")
    for name in "entry", "extents", "dir/child", "names/child":
        with fails(*DAMAGE, errno.EIO):
            read(mount / name)
    with fails(*DAMAGE):
        os.listdir(mount / "names")
    (mount / "new").write_bytes(noise(9000))
    syscalls.fsync(mount / "new")


@test
def bad_errors_option(t):
    t.refused(t.mkudffs(), "errors=explode", errno.EINVAL)


@cases(["errors=remount-ro", "errors=continue"])
def device_vanishes_under_load(t, options):
    t.beyond_udf()
    device, mount = with_a_safe_file(t, options)
    started = threading.Barrier(4)

    def work(worker):
        with fails(errno.EIO, errno.EROFS):
            for turn in range(1_000_000):
                with opened(mount / f"{worker}-{turn % 5}", CREATE | os.O_TRUNC) as fd:
                    os.write(fd, noise(100_000))
                    os.fsync(fd)
                if turn == 2:
                    started.wait(300)

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        workers = [pool.submit(work, worker) for worker in range(3)]
        started.wait(300)
        device.vanish()
        for worker in workers:
            worker.result()
    os.sync()
    recovers(t, device, mount)


@test
def disk_is_removed(t):
    """Unlike a failing device, a removed one is announced to the filesystem."""
    t.beyond_udf()
    load_module("scsi_debug", "dev_size_mb=16", "delay=0")
    pattern = "/sys/bus/pseudo/drivers/scsi_debug/adapter*/host*/target*/*/block/*"
    eventually(lambda: glob.glob(pattern), "the disk appearing")
    (block,) = glob.glob(pattern)
    node = f"/dev/{os.path.basename(block)}"
    try:
        run("mkudffs", node)
        with t.mount(node, "rw") as mount, opened(mount / "file", CREATE) as fd:
            os.write(fd, noise(500_000))
            os.fsync(fd)
            os.write(fd, noise(500_000))
            pathlib.Path(block, "device/delete").write_text("1")
            with fails(errno.EIO, errno.EROFS):
                os.write(fd, b"more")
                os.fsync(fd)
    finally:
        run("rmmod", "scsi_debug")
