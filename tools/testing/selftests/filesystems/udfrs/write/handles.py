# SPDX-License-Identifier: GPL-2.0
"""File handles that have outlived their file, or that were never given out."""

import errno
import os
import pathlib

from craft.fields import u16, u32
from harness import syscalls
from harness.checks import equal, fails
from harness.runner import cases, test
from harness.trees import noise


def state(disk):
    return pathlib.Path("/sys/fs/udfrs", os.path.basename(disk.node), "state").read_text()


@cases({"plain": "-b 2048", "metadata": "-b 2048 -r 2.50"})
def stale_handles_leave_nothing_behind(t, options):
    """Their blocks hold streams when they are presented, and files after that."""
    t.beyond_udf()
    disk = t.mkfs(options)
    with t.mount(disk, "rw") as mount:
        (mount / "keep").touch()
        for number in range(40):
            (mount / f"{number}").touch()
        handles = [syscalls.file_handle(mount / f"{number}") for number in range(40)]
        for number in range(40):
            os.unlink(mount / f"{number}")
    with t.mount(disk, "rw") as mount:
        for number in range(40):
            os.setxattr(mount / "keep", f"user.{number}", b"x")
        syscalls.syncfs(mount)
        for kind, data in handles:
            for generation in data[8:], u32(0):
                with fails(errno.ESTALE):
                    syscalls.open_handle(mount, (kind, data[:8] + generation))
        os.unlink(mount / "keep")
        syscalls.syncfs(mount)
        reused = set()
        # A small volume, so that the allocator comes round to those blocks.
        free = os.statvfs(mount).f_bavail
        with syscalls.opened(mount / "filler", os.O_RDWR | os.O_CREAT) as fd:
            syscalls.fallocate(fd, 0, 0, (free - 400) * 2048)
        with fails(errno.ENOSPC):
            for number in range(free):
                os.mknod(mount / f"new{number}")
                reused.add(syscalls.file_handle(mount / f"new{number}")[1][:6])
        equal(state(disk), "writable\n")
        assert reused & {data[:6] for _, data in handles}, "no block was used again"


@cases({"metadata": ("-b 2048 -r 2.50", "rw"), "vat": ("-m dvdr", "record")})
def a_handle_cannot_point_into_file_data(t, case):
    t.beyond_udf()
    options, mount_options = case
    disk = t.mkfs(options)
    os.truncate(disk.path, 8192 * 2048)
    with t.mount(disk, mount_options) as mount:
        (mount / "model").write_bytes(b"a file entry to copy")
        (mount / "data").write_bytes(noise(4096))
        syscalls.syncfs(mount)
        kind, _ = syscalls.file_handle(mount / "model")
        sector = syscalls.fiemap(mount / "data")[0].physical // 2048
    disk.block_size = 2048
    image = disk.image
    entry = next(
        number
        for number in range(8192)
        if (block := image.read(number * 2048, 2048))[:2] == u16(266) and b"entry to copy" in block
    )
    image.write(sector * 2048, image.read(entry * 2048, 2048))
    block = sector - image.start
    image.descriptor(sector).patch(12, u32(block))
    with t.mount(disk) as mount, fails(errno.ESTALE):
        syscalls.open_handle(mount, (kind, u32(block) + u32(0) + u32(0)))


@test
def a_stale_directory_does_not_stop_the_volume(t):
    """Its entry looks sound, but what it gives as its parent is no entry."""
    t.beyond_udf()
    disk = t.mkudffs()
    with t.mount(disk, "rw") as mount:
        os.makedirs(mount / "parent/child")
        handle = syscalls.file_handle(mount / "parent/child")
    disk.image.erase(disk.image.entry("parent").sector)
    disk.damaged = True
    with t.mount(disk, "rw") as mount:
        with fails(errno.ESTALE):
            syscalls.open_handle(mount, handle)
        equal(state(disk), "writable\n")
