# SPDX-License-Identifier: GPL-2.0
"""What the kernel keeps of a FUSE mount is never stale, and no loss behind it is silent."""

import ctypes
import errno
import mmap
import os
import struct

from harness import syscalls
from harness.checks import equal, fails
from harness.programs import run
from harness.runner import test
from harness.syscalls import opened
from harness.trees import noise, read

MIB = 1 << 20


def fresh(t):
    t.use_fuse()
    return t.mount(t.mkfs("-b 2048", 2048), "rw")


@test
def a_store_is_no_hole(t):
    with opened(fresh(t) / "file", os.O_RDWR | os.O_CREAT) as fd:
        os.ftruncate(fd, MIB)
        with mmap.mmap(fd, MIB) as mapping:
            mapping[65536] = 1
            equal(os.lseek(fd, 0, os.SEEK_DATA), 65536)
            mapping[69632] = 1
            equal(os.lseek(fd, 65536, os.SEEK_HOLE), 73728)
            with fails(errno.ENXIO):
                os.lseek(fd, 73728, os.SEEK_DATA)


@test
def stores_that_do_not_fit_are_reported(t):
    mount = fresh(t)
    with opened(mount / "file", os.O_RDWR | os.O_CREAT) as fd:
        os.ftruncate(fd, 5 * MIB)
        with mmap.mmap(fd, 5 * MIB) as mapping:
            mapping[:] = noise(5 * MIB)
            with fails(errno.ENOSPC):
                mapping.flush()
    mount.status = 1
    mount.unmount()
    assert any("data from a mapping is lost" in line for line in mount.lines()), mount.lines()


@test
def a_failed_fallocate_shows_what_it_has_done(t):
    mount = fresh(t)
    (mount / "file").write_bytes(noise(MIB))
    with opened(mount / "file", os.O_RDWR) as fd, fails(errno.ENOSPC):
        syscalls.fallocate(fd, syscalls.ZERO_RANGE, 0, 100 * MIB)
    shown = read(mount / "file")
    mount.unmount()
    equal(shown, read(t.mount(t.disks[0], "ro", "udf") / "file"))


@test
def a_moved_directory_lists_its_new_parent(t):
    mount = fresh(t)
    for name in "old", "new", "old/moved":
        os.mkdir(mount / name)
    os.listdir(mount / "old/moved")
    os.rename(mount / "old/moved", mount / "new/moved")
    with opened(mount / "new/moved") as fd:
        syscalls.call("getdents64", fd, listing := ctypes.create_string_buffer(4096), 4096)
    # The entry of "." takes 24 bytes.
    number, name = struct.unpack_from("Q11x3s", listing, 24)
    equal((name, number), (b"..\0", os.stat(mount / "new").st_ino))


@test
def a_full_file_system_under_the_image(t):
    t.use_fuse()
    run("mount", "-t", "tmpfs", "-o", "size=2M", "none", host := t.directory())
    try:
        run("mkfs.udfrs", "-q", host / "image", 65536)
        mount = t.mount(str(host / "image"), "rw")
        with opened(mount / "file", os.O_RDWR | os.O_CREAT) as fd:
            with fails(errno.ENOSPC):
                for _ in range(4):
                    os.write(fd, noise(MIB))
        mount.kill()
    finally:
        run("umount", "-l", host)
