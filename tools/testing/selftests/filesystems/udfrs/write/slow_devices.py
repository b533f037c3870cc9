# SPDX-License-Identifier: GPL-2.0
"""What goes on while a request takes long: freeing its blocks, reclaim, and suspending."""

import concurrent.futures
import contextlib
import errno
import os
import pathlib
import threading
import time

from harness import syscalls
from harness.checks import Skip, equal, eventually, fails
from harness.programs import load_module, run
from harness.runner import cases, test
from harness.syscalls import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, opened
from harness.trees import noise, read

SIZE = 256 << 10
FREEING = {
    "punch": lambda fd: syscalls.fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, SIZE),
    "zero-range": lambda fd: syscalls.fallocate(fd, ZERO_RANGE, 0, SIZE),
    "truncate": lambda fd: os.ftruncate(fd, 4096),
}


def delay_reads(device, milliseconds):
    load_module("dm-delay")
    node = device.disk.node
    device.switch(f"0 {device.sectors} delay {node} 0 {milliseconds} {node} 0 0")


def reads_in_flight(device):
    """Those that dm-delay is holding back. The block layer does not count them yet."""
    return int(device.dmsetup("status").split()[3])


@cases(
    {
        f"{name}/{how}": (free, how)
        for name, free in FREEING.items()
        for how in ("cached", "direct")
    },
    rare={"zero-range/cached", "zero-range/direct", "truncate/direct"},
)
def a_read_in_flight_keeps_its_blocks(t, case):
    """The volume is full, so another file's write gets those blocks as soon as they are free."""
    t.beyond_udf()
    free, how = case
    device = t.mapped(t.mkfs("-b 2048", 2000))
    mount = t.mount(device, "rw,noatime")
    (mount / "old").write_bytes(b"A" * SIZE)
    (mount / "filler").touch()
    with (
        opened(mount / "old", os.O_RDWR) as old,
        opened(mount / "new", os.O_RDWR | os.O_CREAT) as new,
    ):
        syscalls.syncfs(mount)
        (mount / "filler").write_bytes(bytes((os.statvfs(mount).f_bavail - 16) * 2048))
        syscalls.syncfs(mount)
        os.posix_fadvise(old, 0, 0, os.POSIX_FADV_DONTNEED)
        delay_reads(device, 2500)

        def reader():
            if how == "direct":
                return syscalls.read_direct(mount / "old", 0, SIZE)
            os.posix_fadvise(old, 0, SIZE, os.POSIX_FADV_WILLNEED)
            return os.pread(old, SIZE, 0)

        with concurrent.futures.ThreadPoolExecutor() as tasks:
            seen = tasks.submit(reader)
            eventually(lambda: reads_in_flight(device), "the read starting")
            freed = tasks.submit(free, old)
            while not seen.done():
                with contextlib.suppress(OSError):
                    os.pwrite(new, b"B" * (SIZE // 2), 0)
                    os.fsync(new)
                time.sleep(0.1)
            freed.result()
        equal(seen.result().count(b"B"), 0, "bytes of another file")


@contextlib.contextmanager
def stalled(device):
    """No request to the device ends meanwhile."""
    device.dmsetup("suspend", "--nolockfs")
    try:
        yield
    finally:
        device.dmsetup("resume")


def is_waiting(thread):
    state = pathlib.Path(f"/proc/self/task/{thread.native_id}/stat").read_text()
    return state.rpartition(") ")[2].startswith("D")


def shrink_caches():
    """Has reclaim look at all inodes, twice, as a used one is spared once."""
    for _ in range(2):
        pathlib.Path("/proc/sys/vm/drop_caches").write_text("2")


def reclaim_in_earnest(t):
    """Unlike drop_caches, this runs as reclaim does. It takes a kernel with cgroups."""
    if "cgroup2" in pathlib.Path("/proc/filesystems").read_text():
        groups = t.directory()
        run("mount", "-t", "cgroup2", "none", groups)
        try:
            # It may never give up: a DAX entry of the guest's root counts as progress each time.
            with contextlib.suppress(BlockingIOError):
                (groups / "memory.reclaim").write_text("256M swappiness=0")
        finally:
            run("umount", groups)
    shrink_caches()


@test
def reclaim_does_not_wait_for_a_stalled_change(t):
    """The change waits for a block of a large directory."""
    t.beyond_udf()
    device = t.mapped(t.mkfs("-b 2048"))
    with t.mount(device, "rw") as mount:
        os.mkdir(mount / "large")
        for number in range(700):
            os.mknod(mount / "large" / f"{number:0200}")
    mount = t.mount(device, "rw,noatime")
    (mount / "changed").write_bytes(b"its inode is about to be evicted")
    syscalls.syncfs(mount)
    with opened(mount / "large" / f"{650:0200}"):
        run("blockdev", "--flushbufs", device.node)
        change = threading.Thread(target=os.unlink, args=[mount / "large" / f"{650:0200}"])
        reclaim = threading.Thread(target=shrink_caches)
        with stalled(device):
            change.start()
            eventually(lambda: is_waiting(change), "the change reaching the device")
            reclaim.start()
            reclaim.join(60)
            finished = not reclaim.is_alive()
            assert change.is_alive(), "the change needed no read"
        change.join()
        reclaim.join()
    assert finished, "reclaim waited for the device"


@test
def reclaim_leaves_lazy_times_and_failed_writes_to_others(t):
    t.beyond_udf()
    device = t.mapped(t.mkfs("-b 2048"))
    mount = t.mount(device, "rw,lazytime,errors=continue")
    (mount / "times").write_bytes(noise(5000))
    (mount / "failed").touch()
    syscalls.syncfs(mount)
    free = mount.free
    with opened(mount / "failed", os.O_RDWR) as fd:
        os.write(fd, noise(SIZE))
        device.fail_writes()
        with fails(errno.EIO):
            os.fsync(fd)
        device.heal()
    pathlib.Path("/proc/sys/vm/drop_caches").write_text("1")
    shrink_caches()
    # The new inode must not lose its reservation to the eviction of the old one.
    (mount / "failed").write_bytes(noise(4096, 1))
    with opened(mount / "times", os.O_RDWR) as fd:
        os.write(fd, b"later")
        os.fdatasync(fd)
    modified = os.stat(mount / "times").st_mtime_ns
    os.utime(mount / "failed", ns=(0, 0))
    read(mount / "failed")
    accessed = os.stat(mount / "failed").st_atime_ns
    assert accessed
    reclaim_in_earnest(t)
    with contextlib.suppress(OSError):
        syscalls.syncfs(mount)
    equal(mount.free, free - 2, "free blocks")
    mount.unmount()
    mount = t.mount(device)
    times = os.stat(mount / "times").st_mtime_ns, os.stat(mount / "failed").st_atime_ns
    equal(times, (modified, accessed), "times")
    equal(read(mount / "failed"), noise(4096, 1))


@test
def reading_writes_nothing_after_data_has_left_its_entry(t):
    t.beyond_udf()
    disk = t.mkfs("-b 2048")
    device = t.mapped(disk)
    mount = t.mount(device, "rw,noatime")
    (mount / "file").write_bytes(b"small")
    syscalls.syncfs(mount)
    with opened(mount / "file", os.O_RDWR) as fd:
        os.ftruncate(fd, 10_000)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    device.fail_writes()
    try:
        equal(read(mount / "file"), b"small".ljust(10_000, b"\0"))
    finally:
        device.heal()


@contextlib.contextmanager
def setting(path, value, afterwards):
    pathlib.Path(path).write_text(value)
    try:
        yield
    finally:
        pathlib.Path(path).write_text(afterwards)


@test
def no_commit_runs_while_the_system_sleeps(t):
    """The pause lasts longer than the interval, and the change is there only in memory."""
    t.beyond_udf()
    if not os.path.exists("/sys/power/pm_test"):
        raise Skip("the kernel cannot try a suspend")
    disk, mount = t.fresh()
    with (
        setting("/sys/power/pm_test", "freezer", "none"),
        setting("/sys/power/sync_on_suspend", "0", "1"),
        setting("/sys/module/suspend/parameters/pm_test_delay", "10", "5"),
    ):
        os.mkdir(mount / "before")
        syscalls.fsync(mount)
        os.mkdir(mount / "unsynchronised")
        started = time.clock_gettime(time.CLOCK_REALTIME)
        pathlib.Path("/sys/power/state").write_text("freeze")
    # The image's time tells when the last write came: before the pause, or after it.
    written = os.stat(disk.path).st_mtime - started
    assert not 2 < written < 10, f"a write {written:.1f} s into the pause"
    eventually(lambda: not disk.image.integrity.is_open, "a commit after the pause")


@test
def a_card_comes_back_while_its_old_mount_lingers(t):
    t.beyond_udf()
    load_module("null_blk", "nr_devices=0")
    if not os.path.ismount("/sys/kernel/config"):
        syscalls.call("mount", "none", "/sys/kernel/config", "configfs", 0, None)
    card = pathlib.Path("/sys/kernel/config/nullb/card")
    other = card.with_name("other")
    state = pathlib.Path("/sys/fs/udfrs/card/state")

    def insert():
        (card / "power").write_text("1")
        run("mkfs.udfrs", "--force", "/dev/card")
        return t.mount("/dev/card", "rw")

    card.mkdir()
    other.mkdir()
    try:
        (card / "size").write_text("8")
        (card / "memory_backed").write_text("1")
        with insert() as old:
            (card / "power").write_text("0")
            equal(state.read_text(), "failed\n")
            # A card's number stays taken while it is open, so that it comes back with another.
            (other / "power").write_text("1")
            with insert():
                old.unmount()
                equal(state.read_text(), "writable\n")
        assert not state.exists()
    finally:
        card.rmdir()
        other.rmdir()


@test
def a_change_that_has_to_read_holds_up_no_other(t):
    t.beyond_udf()
    device = t.mapped(t.mkfs("-b 2048", 8000))
    with (
        t.mount(device, "rw") as mount,
        opened(mount / "sparse", os.O_RDWR | os.O_CREAT) as sparse,
    ):
        for number in range(600):
            os.pwrite(sparse, b"x", number * 8192)
    mount = t.mount(device, "rw,noatime")
    with (
        opened(mount / "sparse", os.O_RDWR) as sparse,
        opened(mount / "other", os.O_RDWR | os.O_CREAT) as other,
        concurrent.futures.ThreadPoolExecutor() as tasks,
    ):
        syscalls.syncfs(mount)
        shrink_caches()
        run("blockdev", "--flushbufs", device.node)
        delay_reads(device, 3000)
        slow = tasks.submit(os.pwrite, sparse, bytes(4096), 4096)
        eventually(lambda: reads_in_flight(device), "the read starting")
        os.statvfs(mount)
        os.write(other, bytes(8192))
        assert reads_in_flight(device) and not slow.done(), "they waited for the read"
        device.heal()
        equal(slow.result(), 4096, "bytes written")
