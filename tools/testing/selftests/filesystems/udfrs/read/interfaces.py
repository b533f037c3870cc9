# SPDX-License-Identifier: GPL-2.0
"""The ways of reading a file, and of asking about it."""

import concurrent.futures
import ctypes
import errno
import fcntl
import mmap
import os
import struct

from craft import fields
from craft.fields import u16, u32, u64
from craft.nodes import Hole, Unrecorded, directory, file
from harness import syscalls
from harness.checks import equal, fails
from harness.programs import run
from harness.runner import cases, test
from harness.samples import LAYOUTS, small_tree, varied_tree
from harness.syscalls import as_user, ioctl, opened
from harness.trees import noise, read, same_tree, snapshot

FILES = ("embedded", "long", "chained", "holes", "old-entry")


def by_mmap(path):
    with opened(path) as fd, mmap.mmap(fd, 0, prot=mmap.PROT_READ) as mapping:
        return mapping[:]


def by_splice(path):
    source, sink = os.pipe()
    data = b""
    with opened(path) as fd, open(source, "rb", buffering=0), open(sink, "wb"):
        while count := os.splice(fd, sink, 30_000):
            data += os.read(source, count)
    return data


def by_direct_io(path):
    return syscalls.read_direct(path, 0, 1 << 20)


def backwards(path):
    with opened(path) as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
        offsets = range(0, os.fstat(fd).st_size, 3001)
        return b"".join([os.pread(fd, 3001, offset) for offset in reversed(offsets)][::-1])


@cases(["plain", "vat-2.01", "metadata-sparable"])
def ways_of_reading(t, layout):
    root = varied_tree()
    disk = t.craft(root, **LAYOUTS[layout])
    for way in by_mmap, by_splice, by_direct_io, backwards:
        with t.mount(disk) as mount:
            for name in FILES:
                equal(way(mount / name), root[name].content, f"{name} {way.__name__}")


@test
def mapping_shows_zeros_past_the_end(t):
    t.beyond_udf()
    mount = t.mount(t.craft(directory({"file": file(noise(2500))})))
    with opened(mount / "file") as fd, mmap.mmap(fd, 0, mmap.MAP_PRIVATE) as mapping:
        page = ctypes.c_char.from_buffer(mapping)
        shown = ctypes.string_at(ctypes.addressof(page), 4096)
        del page
    equal(shown, noise(2500).ljust(4096, b"\0"))


@test
def readahead_makes_large_requests(t):
    t.beyond_udf()
    data = noise(4 << 20)
    disk = t.craft(directory({"file": file(data)}), length=4096)
    mount = t.mount(disk)
    before = disk.statistics()
    equal(read(mount / "file"), data)
    requests = sum(disk.statistics()[:2]) - sum(before[:2])
    assert requests <= 128, f"{requests} requests for 4 MiB in one extent"


@test
def concurrent_readers(t):
    disk = t.craft(varied_tree(), **LAYOUTS["metadata-sparable"])
    wanted = t.snapshot(disk)
    with t.mount(disk) as mount, concurrent.futures.ThreadPoolExecutor(4) as pool:
        for tree in pool.map(snapshot, [mount] * 4):
            same_tree(tree, wanted)


def holey():
    return file(noise(8192), Hole(16384), noise(4096, 1), Unrecorded(8192), noise(4096, 2))


@test
def seek_hole_and_data(t):
    t.beyond_udf()
    mount = t.mount(t.craft(directory({"file": holey(), "small": file(b"abc")})))
    with opened(mount / "file") as fd:
        holes = [os.lseek(fd, at, os.SEEK_HOLE) for at in (0, 9000, 24576, 36864)]
        equal(holes, [8192, 9000, 28672, 40960])
        equal([os.lseek(fd, at, os.SEEK_DATA) for at in (5, 8192, 28672)], [5, 24576, 36864])
        for whence in os.SEEK_HOLE, os.SEEK_DATA:
            with fails(errno.ENXIO):
                os.lseek(fd, 40960, whence)
    with opened(mount / "small") as fd:
        equal((os.lseek(fd, 0, os.SEEK_DATA), os.lseek(fd, 0, os.SEEK_HOLE)), (0, 3))


@test
def fiemap(t):
    t.beyond_udf()
    root = directory({"file": holey(), "small": file(b"abc"), "empty": file()})
    disk = t.craft(root)
    mount = t.mount(disk)
    first, _, second, unrecorded, last = (
        disk.volume.sector(run.address) * 2048 for run in disk.volume.place(root["file"]).runs
    )
    wanted = [
        (0, first, 8192, 0),
        (24576, second, 4096, 0),
        (28672, unrecorded, 8192, syscalls.FIEMAP_UNWRITTEN),
        (36864, last, 4096, syscalls.FIEMAP_LAST),
    ]
    equal(syscalls.fiemap(mount / "file"), wanted)
    (inline,) = syscalls.fiemap(mount / "small")
    assert inline.flags & syscalls.FIEMAP_INLINE, inline
    equal(syscalls.fiemap(mount / "empty"), [])


@test
def fibmap(t):
    root = directory({"file": holey(), "small": file(b"abc")})
    disk = t.craft(root)
    mount = t.mount(disk)
    first = disk.volume.sector(disk.volume.place(root["file"]).runs[0].address)
    equal(ioctl(mount / "file", syscalls.FIBMAP, u32(1)), u32(first + 1))
    equal(ioctl(mount / "file", syscalls.FIBMAP, u32(5)), u32(0))
    with fails(errno.ERANGE):
        ioctl(mount / "small", syscalls.FIBMAP, u32(0))


@test
def block_counts(t):
    root = directory({"file": file(noise(5000)), "hole": file(Hole(1 << 20)), "small": file(b"x")})
    mount = t.mount(t.craft(root))
    equal(os.stat(mount / "file").st_blocks, 12)
    equal(os.stat(mount / "hole").st_blocks, 0)
    if t.udfrs:
        assert os.stat(mount / "small").st_blocks >= 1


@cases(["plain", "sparable", "vat-2.01", "metadata"])
def statfs(t, layout):
    disk = t.craft(small_tree(), **LAYOUTS[layout])
    with t.mount(disk, driver="udf") as mount:
        wanted = os.statvfs(mount)
    mount = t.mount(disk)
    got = os.statvfs(mount)
    equal(syscalls.filesystem_magic(mount), 0x15013346)
    for field in "bsize", "blocks", "bfree", "bavail", "ffree", "fsid":
        equal(getattr(got, f"f_{field}"), getattr(wanted, f"f_{field}"), field)
    equal(got.f_files, 4 + got.f_bfree, "files")
    assert got.f_namemax in (254, 255), got.f_namemax


@cases(["plain", "vat-2.01", "metadata"])
def file_handles_survive_a_remount(t, layout):
    disk = t.craft(small_tree(), **LAYOUTS[layout])
    with t.mount(disk, driver="udf") as mount:
        from_udf = syscalls.file_handle(mount / "dir/big")
    with t.mount(disk) as mount:
        handles = [syscalls.file_handle(mount / name) for name in ("dir/big", "dir")]
        number = os.stat(mount / "dir/big").st_ino
    # udf leaves the parent's partition field of such a handle unset.
    equal((handles[0][0], handles[0][1][:6]), (from_udf[0], from_udf[1][:6]), "against udf's")
    mount = t.mount(disk)
    with open(syscalls.open_handle(mount, handles[0]), "rb") as big:
        equal(big.read(), noise(9000))
        equal(os.fstat(big.fileno()).st_ino, number)
    fd = syscalls.open_handle(mount, handles[1])
    try:
        equal(os.readlink(f"/proc/self/fd/{fd}"), str(mount / "dir"), "the reconnected path")
    finally:
        os.close(fd)


@test
def the_end_of_the_largest_file(t):
    """Its last block ends at 2^63, which no offset reaches."""
    t.beyond_udf()
    size = 2**63 - 1
    disk = t.craft(directory({"file": file(noise(4096))}))
    disk.image.entry("file").patch(56, u64(size))
    path = t.mount(disk) / "file"
    equal(os.stat(path).st_size, size)
    with opened(path) as fd:
        equal(os.pread(fd, 5000, size - 5000), bytes(5000))
        equal(os.lseek(fd, size - 1, os.SEEK_HOLE), size - 1)
        for offset in 4096, size - 1:
            with fails(errno.ENXIO):
                os.lseek(fd, offset, os.SEEK_DATA)
    equal(syscalls.read_direct(path, 2**63 - 4096, 3584), bytes(3584))
    equal([(found.logical, found.length) for found in syscalls.fiemap(path)], [(0, 4096)])
    equal(syscalls.fiemap(path, size - 100), [])


@test
def bad_file_handles(t):
    mount = t.mount(t.craft(small_tree()))
    kind, data = syscalls.file_handle(mount / "file")
    os.close(syscalls.open_handle(mount, (kind, data[:8] + u32(0))))
    for bad in (
        data[:8] + u32(12345),
        u32(0) + data[4:],
        u32(900) + data[4:],
        u32(0x7FFFFFFF) + data[4:],
        data[:4] + u16(9) + data[6:],
    ):
        with fails(errno.ESTALE):
            syscalls.open_handle(mount, (kind, bad))


@test
def ioctls(t):
    attribute = fields.implementation_attribute("*Somebody", noise(30))
    root = directory(
        {"file": file(implementation_attributes=attribute), "secret": file(mode=0o600)}
    )
    disk = t.craft(root, label="Volume")
    mount = t.mount(disk)
    recorded = disk.image.entry("file").attributes
    equal(ioctl(mount / "file", syscalls.UDF_GETEASIZE, size=4), u32(len(recorded)))
    equal(ioctl(mount / "file", syscalls.UDF_GETEABLOCK, size=len(recorded)), recorded)
    equal(ioctl(mount, syscalls.UDF_GETEASIZE, size=4), u32(0))
    equal(ioctl(mount, syscalls.UDF_GETVOLIDENT, size=32)[:7], b"Volume\0")
    with opened(mount / "secret") as fd:
        with fails(errno.EINVAL):
            fcntl.ioctl(fd, syscalls.UDF_GETEASIZE, 0)
        with fails(errno.ENOTTY):
            fcntl.ioctl(fd, 0x80046C7F, bytes(4))
        with as_user(1000), fails(errno.EPERM):
            fcntl.ioctl(fd, syscalls.UDF_GETEASIZE, bytes(4))
    with as_user(1000), fails(errno.EPERM):
        ioctl(mount, syscalls.UDF_RELOCATE_BLOCKS, struct.pack("l", 600))
    if t.udfrs:
        equal(syscalls.label(mount), "Volume")
        with fails(errno.EROFS):
            ioctl(mount, syscalls.UDF_RELOCATE_BLOCKS, struct.pack("l", 600))


@test
def lease(t):
    with opened(t.mount(t.craft(small_tree())) / "file") as fd:
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        equal(fcntl.fcntl(fd, fcntl.F_GETLEASE), fcntl.F_RDLCK)


@test
def mount_command_falls_back_to_read_only(t):
    disk, target = t.craft(small_tree(), vat=True), t.directory()
    run("mount", "-t", "udfrs" if t.udfrs else "udf", disk.node, target)
    try:
        equal(read(target / "file"), b"hello")
        assert os.statvfs(target).f_flag & os.ST_RDONLY
    finally:
        run("umount", target)
    equal(disk.sectors_changed(), 0, "sectors written")
