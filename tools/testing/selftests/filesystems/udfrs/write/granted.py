# SPDX-License-Identifier: GPL-2.0
"""ENOSPC and SIGBUS come only on a full volume, and never inside what fallocate has granted."""

import contextlib
import errno
import itertools
import mmap
import os
import random
import signal

from harness import settings, syscalls
from harness.checks import equal, fails
from harness.runner import cases, test
from harness.syscalls import KEEP_SIZE, opened
from harness.trees import noise, read

CREATE = os.O_RDWR | os.O_CREAT
PAGE, MIB, GIB = 4096, 1 << 20, 1 << 30
LAYOUTS = {"plain": "-b 512", "metadata": "-b 512 -r 2.50 --metadata=duplicate"}


def fill_up(mount):
    """Takes every block that a file can have."""
    with opened(mount / "filler", CREATE) as fd:
        for size in MIB, 32768, 512:
            with fails(errno.ENOSPC):
                while True:
                    os.write(fd, bytes(size))
    with fails(errno.ENOSPC):
        for count in itertools.count():
            os.mknod(mount / f"{count}")
    syscalls.syncfs(mount)


def store(fd, size, offsets):
    """Stores a 1 at each offset through a mapping. Returns the signal that stops that, or 0."""
    if (child := os.fork()) == 0:
        status = 1
        with contextlib.suppress(OSError), mmap.mmap(fd, size) as pages:
            for offset in offsets:
                pages[offset] = 1
            status = 0
        os._exit(status)
    return -os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def marked(size, offsets):
    data = bytearray(size)
    for offset in offsets:
        data[offset] = 1
    return data


@cases(LAYOUTS)
def scattered_writes_on_a_full_volume(t, options):
    t.beyond_udf()
    disk, size = t.mkfs(options, 16384), 2 * MIB
    with t.mount(disk, "rw") as mount, opened(mount / "file", CREATE) as fd:
        syscalls.fallocate(fd, 0, 0, size)
    mount = t.mount(disk, "rw")
    fill_up(mount)
    pages = random.Random(settings.seed).sample(range(0, size, PAGE), 300)
    with opened(mount / "file", CREATE) as fd:
        for offset in pages:
            equal(os.pwrite(fd, b"\1".ljust(PAGE, b"\0"), offset), PAGE)
    equal(t.persists(disk, mount)["./file"]["content"], marked(size, pages))


@test
def direct_and_appending_writes_on_a_full_volume(t):
    t.beyond_udf()
    disk = t.mkfs("-b 512", 16384)
    mount, data = t.mount(disk, "rw"), noise(40 * PAGE)
    # They take turns, so that neither list of extents fits its entry.
    for end in range(PAGE, len(data) + 1, PAGE):
        for name, mode in ("log", KEEP_SIZE), ("direct", 0):
            with opened(mount / name, CREATE) as fd:
                syscalls.fallocate(fd, mode, 0, end)
    fill_up(mount)
    with opened(mount / "log", os.O_WRONLY | os.O_APPEND) as fd:
        for offset in range(0, len(data), 10_000):
            equal(os.write(fd, data[offset:][:10_000]), len(data[offset:][:10_000]))
    for offset in reversed(range(0, len(data), 2048)):
        syscalls.write_direct(mount / "direct", offset, data[offset:][:2048])
    tree = t.persists(disk, mount)
    equal([tree[f"./{name}"]["content"] for name in ("log", "direct")], [data, data])


@test
def stores_to_a_file_that_fills_the_volume(t):
    t.beyond_udf()
    disk = t.mkfs("-b 512", 16384)
    mount = t.mount(disk, "rw")
    with opened(mount / "file", CREATE) as fd:
        size = os.statvfs(mount).f_bavail * 512 // PAGE * PAGE
        syscalls.fallocate(fd, 0, 0, size)
        equal(store(fd, size, range(0, size, PAGE)), 0, "signal")
    equal(t.persists(disk, mount)["./file"]["content"], marked(size, range(0, size, PAGE)))


@test
def a_store_needs_only_its_own_page(t):
    """The folio around a granted byte is mostly holes, and there is no room for those."""
    t.beyond_udf()
    disk = t.mkfs("-b 512", 16384)
    mount, size, offset = t.mount(disk, "rw"), 4 * MIB, 3 * MIB + 5 * PAGE + 700
    with opened(mount / "file", CREATE) as fd:
        os.ftruncate(fd, size)
        syscalls.fallocate(fd, 0, offset, 1)
        fill_up(mount)
        equal(read(mount / "file"), bytes(size))
        equal(store(fd, size, [offset]), 0, "signal")
        equal(store(fd, size, range(0, size, PAGE)), signal.SIGBUS, "signal")
    equal(t.persists(disk, mount)["./file"]["content"][offset], 1)


@cases(
    {"most-of-the-volume": (16384, 7 * MIB), "a-million-blocks": (GIB // 256, 600 * MIB)},
    rare={"a-million-blocks"},
)
def stores_to_holes(t, sizes):
    """Blocks that wait for their data reserve descriptors for the worst case, until written."""
    t.beyond_udf()
    blocks, size = sizes
    mount = t.mount(t.mkfs("-b 512", blocks), "rw")
    with opened(mount / "file", CREATE) as fd:
        os.ftruncate(fd, size)
        equal(store(fd, size, range(0, size, PAGE)), 0, "signal")
        equal(os.pread(fd, 2, size - PAGE), b"\1\0")


@test
def a_refused_grant_leaves_earlier_ones(t):
    t.beyond_udf()
    _, mount = t.fresh("-b 2048", 2000)
    with opened(mount / "file", CREATE) as fd:
        syscalls.fallocate(fd, KEEP_SIZE, 0, MIB)
        free = mount.free
        with fails(errno.ENOSPC):
            syscalls.fallocate(fd, 0, PAGE, GIB)
        status = os.fstat(fd)
        equal((status.st_size, status.st_blocks * 512, mount.free), (0, MIB, free))


@cases(LAYOUTS)
def grants_among_more_holes_than_the_pool_can_list(t, options):
    t.beyond_udf()
    disk, size = t.mkfs(options, 16384), 4 * MIB
    offsets = range(0, size, 2 * PAGE)
    with t.mount(disk, "rw") as mount, opened(mount / "file", CREATE) as fd:
        os.ftruncate(fd, size)
        for offset in offsets:
            syscalls.fallocate(fd, 0, offset, PAGE)
    with t.mount(disk, "rw") as mount, opened(mount / "file", os.O_RDWR) as fd:
        fill_up(mount)
        for offset in offsets[::2]:
            os.pwrite(fd, b"\1", offset)
        equal(store(fd, size, offsets[1::2]), 0, "signal")
    equal(read(t.mount(disk) / "file"), marked(size, offsets))


@test
def a_granted_last_page_stays_so_when_the_file_grows(t):
    t.beyond_udf()
    _, mount = t.fresh("-b 512", 4000)
    with opened(mount / "file", CREATE) as fd:
        syscalls.fallocate(fd, 0, 0, 5000)
        os.ftruncate(fd, MIB)
        fill_up(mount)
        equal(store(fd, MIB, [4500]), 0, "signal")


@cases({"40-GiB": 40 * GIB, "500-GiB": 500 * GIB}, rare={"500-GiB"})
def a_huge_file_comes_and_goes(t, size):
    """In the small guest, the larger one shows that no commit holds all of its bitmap."""
    t.beyond_udf()
    disk = t.mkfs("-b 512", (size + GIB) // 512)
    with t.mount(disk, "rw") as mount, opened(mount / "huge", CREATE) as fd:
        free = mount.free + 1
        syscalls.fallocate(fd, 0, 0, size)
        os.pwrite(fd, b"end", size - 3)
    with t.mount(disk, "ro", "udf") as mount, opened(mount / "huge") as fd:
        equal(os.pread(fd, 9, size - 4), b"\0end")
    with t.mount(disk, "rw") as mount:
        os.unlink(mount / "huge")
        equal(mount.free, free, "free blocks")
    equal((disk.image.integrity.is_open, disk.image.integrity.free), (False, free))


@test
def a_write_across_the_size_limit_is_short(t):
    t.beyond_udf()
    _, mount = t.fresh("-b 4096", 2000)
    limit = 1 << 42
    with opened(mount / "file", CREATE) as fd:
        equal(os.pwrite(fd, b"0123456789", limit - 4), 4)
        with fails(errno.EFBIG):
            os.pwrite(fd, b"x", limit)
        equal(os.pread(fd, 10, limit - 4), b"0123")
