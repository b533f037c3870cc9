# SPDX-License-Identifier: GPL-2.0
"""Writing, resizing and preallocating the data of a file."""

import concurrent.futures
import contextlib
import errno
import mmap
import os

from craft.fields import Extent, Form
from craft.nodes import Hole, Unrecorded, directory, file
from harness import syscalls
from harness.checks import Skip, equal, fails
from harness.programs import run
from harness.runner import cases, test
from harness.samples import FORMS
from harness.syscalls import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, fallocate, opened
from harness.trees import noise, read

CREATE = os.O_RDWR | os.O_CREAT


def soiled(t, block_size=2048, mount="rw"):
    """A volume whose free blocks hold junk, so that any that shows through is noticed."""
    disk = t.mkudffs(f"-b {block_size}", (4 << 20) // block_size + 600)
    image = disk.image
    free = image.free_bits()
    first = next(block for block in range(64) if free >> block & 0xFFFF == 0xFFFF)
    image.write(image.offset_of(first), b"\xee" * ((free.bit_length() - first) * block_size))
    return disk, t.mount(disk, mount)


def holds(t, disk, mount, wanted):
    equal(read(mount / "file"), wanted, "before unmounting")
    equal(t.persists(disk, mount)["./file"]["content"], wanted)


@cases([512, 4096])
def embedded_data_is_read_after_a_write_to_a_cold_cache(t, block_size):
    """With small blocks, the write leaves a folio that is up to date only in part."""
    disk, mount = soiled(t, block_size)
    (mount / "file").write_bytes(b"a" * 200)
    mount.unmount()
    mount, wanted = t.mount(disk, "rw"), b"a" * 50 + b"new" + b"a" * 147
    with opened(mount / "file", os.O_RDWR) as fd:
        os.pwrite(fd, b"new", 50)
        with mmap.mmap(fd, 0) as mapped:
            equal(mapped[:], wanted)
        os.ftruncate(fd, 5000)
    holds(t, disk, mount, wanted.ljust(5000, b"\0"))


@cases([512, 4096])
def grows_out_of_its_entry(t, block_size):
    disk, mount = soiled(t, block_size)
    data = noise(3 * block_size)
    with opened(mount / "file", CREATE | os.O_APPEND) as fd:
        os.write(fd, data[:100])
        syscalls.syncfs(mount)
        equal(disk.image.entry("file").form, Form.EMBEDDED)
        for offset in range(100, len(data), 97):
            os.write(fd, data[offset : offset + 97])
            if offset % 5 == 0:
                os.fsync(fd)
    holds(t, disk, mount, data)


@cases(list(FORMS))
def truncate_both_ways(t, form):
    disk, mount = soiled(t, mount=FORMS[form][1])
    model = b""
    with opened(mount / "file", CREATE) as fd:
        for size in 300, 100, 1000, 9000, 4096, 70_000, 2049, 50, 0, 5000:
            os.pwrite(fd, noise(len(model) // 2 + 9), len(model) // 2)
            model = model[: len(model) // 2] + noise(len(model) // 2 + 9)
            if size % 100 == 0:
                os.fsync(fd)
            os.ftruncate(fd, size)
            model = model[:size].ljust(size, b"\0")
            os.fsync(fd)
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            equal(os.pread(fd, 100_000, 0), model, f"at size {size}")
    holds(t, disk, mount, model)


@cases([512, 2048])
def holes_take_no_space_and_show_no_junk(t, block_size):
    disk, mount = soiled(t, block_size)
    model = bytearray(20_000_001)
    with opened(mount / "file", CREATE) as fd:
        for offset in 20_000_000, 5, 1_000_003, 70_001:
            os.pwrite(fd, b"x", offset)
            model[offset] = ord("x")
        os.fsync(fd)
        assert os.fstat(fd).st_blocks <= 4 * 8 or not t.udfrs, os.fstat(fd).st_blocks
    holds(t, disk, mount, model)


@test
def seeking_sees_data_not_yet_written_back(t):
    t.beyond_udf()
    _, mount = t.fresh()
    with opened(mount / "file", CREATE) as fd:
        os.pwrite(fd, noise(4096), 1 << 22)
        os.ftruncate(fd, 1 << 24)
        equal(os.lseek(fd, 0, os.SEEK_DATA), 1 << 22)
        equal(os.lseek(fd, 1 << 22, os.SEEK_HOLE), (1 << 22) + 4096)
        assert os.fstat(fd).st_blocks >= 8


@cases(["short", "long"])
def many_extents(t, form):
    disk, mount = soiled(t, 512, FORMS[form][1])
    model = bytearray(300 * 8192)
    with opened(mount / "file", CREATE) as fd:
        for index in [*range(0, 300, 2), *range(299, 0, -2)]:
            os.pwrite(fd, noise(4096, index), index * 8192 + 4096)
            model[index * 8192 + 4096 : (index + 1) * 8192] = noise(4096, index)
            if index % 50 == 0:
                os.fsync(fd)
        os.fsync(fd)
        os.ftruncate(fd, 1_500_000)
    holds(t, disk, mount, model[:1_500_000])


@test
def interleaved_writers_get_few_extents(t):
    t.beyond_udf()
    _, mount = t.fresh()
    with opened(mount / "a", CREATE) as a, opened(mount / "b", CREATE) as b:
        for _ in range(256):
            os.write(a, bytes(4096))
            os.write(b, bytes(4096))
    for name in "a", "b":
        # Background writeback may cut in once or twice; without delay there would be 256.
        assert len(syscalls.fiemap(mount / name)) <= 8, syscalls.fiemap(mount / name)


@test
def fallocate_allocates(t):
    t.beyond_udf()
    disk, mount = soiled(t)
    with opened(mount / "file", CREATE) as fd:
        os.write(fd, b"head")
        free = mount.free
        fallocate(fd, 0, 0, 1_000_001)
        equal(os.fstat(fd).st_size, 1_000_001)
        assert free - mount.free >= 488 and os.fstat(fd).st_blocks >= 488 * 4
        os.pwrite(fd, b"middle", 500_001)
        with fails(errno.ENOSPC):
            fallocate(fd, 0, 0, 1 << 30)
        equal(os.fstat(fd).st_size, 1_000_001)
        for mode in syscalls.COLLAPSE_RANGE, syscalls.INSERT_RANGE:
            with fails(errno.EOPNOTSUPP):
                fallocate(fd, mode, 0, 4096)
    holds(t, disk, mount, (b"head".ljust(500_001, b"\0") + b"middle").ljust(1_000_001, b"\0"))


@test
def fallocate_keeps_size(t):
    t.beyond_udf()
    disk, mount = soiled(t)
    with opened(mount / "file", CREATE) as fd:
        os.write(fd, noise(3000))
        fallocate(fd, KEEP_SIZE, 0, 1 << 20)
        equal(os.fstat(fd).st_size, 3000)
    mount.unmount()
    t.fsck(disk)
    mount = t.mount(disk, "rw")
    free = mount.free
    with opened(mount / "file", CREATE) as fd:
        os.pwrite(fd, noise(500_000), 10_000)
        os.fsync(fd)
    equal(mount.free, free, "free blocks after writing into the preallocation")
    holds(t, disk, mount, noise(3000).ljust(10_000, b"\0") + noise(500_000))


@cases({"punch": PUNCH_HOLE | KEEP_SIZE, "zero": ZERO_RANGE, "zero-keep": ZERO_RANGE | KEEP_SIZE})
def fallocate_clears(t, mode):
    t.beyond_udf()
    disk, mount = soiled(t)
    model = bytearray(noise(200_000))
    (mount / "small").write_bytes(b"0123456789")
    with opened(mount / "small", CREATE) as fd:
        fallocate(fd, mode, 2, 3)
    equal(read(mount / "small"), b"01\0\0\x0056789")
    with opened(mount / "file", CREATE) as fd:
        os.write(fd, model)
        for offset, length in (10, 20), (5000, 100_000), (131_072, 8192), (190_000, 50_000):
            fallocate(fd, mode, offset, length)
            if mode & KEEP_SIZE:
                length = min(length, len(model) - offset)
            model[offset : offset + length] = bytes(length)
            os.fsync(fd)
        if mode & PUNCH_HOLE:
            assert os.fstat(fd).st_blocks * 512 <= 94_208, os.fstat(fd)
    holds(t, disk, mount, model)


@cases([200, 100_001])
def shared_mapping(t, size):
    disk, mount = soiled(t)
    model = bytearray(size)
    with opened(mount / "file", CREATE) as fd:
        os.ftruncate(fd, size)
        with mmap.mmap(fd, size) as mapping:
            for offset in 0, size // 2, size - 5:
                mapping[offset : offset + 5] = model[offset : offset + 5] = b"first"
                mapping.flush()
            os.pwrite(fd, b"by write", 50)
            model[50:58] = b"by write"
            equal(mapping[:], model, "the mapping")
            os.pwrite(fd, b"grown", size + 5000)
            mapping[10:15] = model[10:15] = b"again"
    holds(t, disk, mount, model + bytes(5000) + b"grown")


@test
def writing_from_a_mapping_of_the_same_file(t):
    disk, mount = soiled(t)
    with opened(mount / "file", CREATE) as fd:
        os.write(fd, noise(65536))
        os.fsync(fd)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        with mmap.mmap(fd, 65536) as mapping:
            os.write(fd, mapping)
    holds(t, disk, mount, noise(65536) * 2)


@cases([512, 2048])
def direct_writes(t, block_size):
    disk, mount = soiled(t, block_size)
    (mount / "file").write_bytes(noise(100))
    model = bytearray(noise(100))
    for offset, length in (0, 512), (8192, 65536), (200_704, 4096), (10_240, 2048), (100_352, 512):
        syscalls.write_direct(mount / "file", offset, noise(length, offset))
        model = model.ljust(offset, b"\0")
        model[offset : offset + length] = noise(length, offset)
        equal(read(mount / "file"), model, f"after writing at {offset}")
    with opened(mount / "file", CREATE) as fd:
        os.pwrite(fd, b"buffered", 9000)
    model[9000:9008] = b"buffered"
    equal(syscalls.read_direct(mount / "file", 0, 1 << 20), model, "direct read")
    holds(t, disk, mount, model)


@test
def sendfile_and_copy_file_range(t):
    disk, mount = soiled(t)
    (mount / "source").write_bytes(noise(50_000))
    with opened(mount / "source") as source, opened(mount / "file", CREATE) as fd:
        equal(os.sendfile(fd, source, 0, 50_000), 50_000)
        equal(os.copy_file_range(source, fd, 1000, 7, 60_000), 1000)
    holds(t, disk, mount, noise(50_000) + bytes(10_000) + noise(50_000)[7:1007])


@cases(
    {
        "plain": ("", None),
        "metadata": ("-r 2.50", None),
        "sparable": ("-m cdrw", errno.EINVAL),
        "vat": ("-m dvdr", errno.EINVAL),
    }
)
def swap_files_need_data_that_stays_in_place(t, case):
    t.beyond_udf()
    if not os.path.exists("/proc/swaps"):
        raise Skip("the kernel has no swap")
    options, refusal = case
    disk = t.mkfs(f"-b 2048 {options}")
    disk.image.resize(8192)
    path = t.mount(disk, "rw,record") / "file"
    with opened(path, CREATE, 0o600) as fd:
        os.write(fd, bytes(1 << 20))
    run("mkswap", path)
    with fails(refusal) if refusal else contextlib.nullcontext():
        syscalls.call("swapon", path, 0)
        syscalls.call("swapoff", path)


@test
def size_limit(t):
    _, mount = t.fresh()
    with opened(mount / "file", CREATE) as fd:
        with fails(errno.EFBIG):
            os.ftruncate(fd, 2**63 - 1)
        with fails(errno.EFBIG):
            os.pwrite(fd, b"x", 2**62)


@test
def foreign_extents(t):
    pieces = noise(4096), Hole(8192), Unrecorded(8192), noise(9 * 2048, 1)
    node = file(*pieces, scattered=True, per_block=3, tail=2)
    disk = t.craft(directory({"file": node}))
    mount, model = t.mount(disk, "rw"), bytearray(node.content)
    with opened(mount / "file", CREATE) as fd:
        for offset in 100, 7000, 15_000, 30_000, len(model) + 1000:
            os.pwrite(fd, b"patch", offset)
            model = model.ljust(offset, b"\0")
            model[offset : offset + 5] = b"patch"
    holds(t, disk, mount, model)


@test
def foreign_junk_past_the_end_stays_hidden(t):
    t.beyond_udf()
    disk = t.craft(directory({"file": file(noise(2500))}))
    mount = t.mount(disk, "rw")
    os.truncate(mount / "file", 6000)
    holds(t, disk, mount, noise(2500).ljust(6000, b"\0"))


@test
def extents_are_at_most_1_gib(t):
    t.beyond_udf()
    disk, mount = t.fresh("-b 4096", 700_000)
    with opened(mount / "file", CREATE) as fd:
        fallocate(fd, 0, 0, 5 << 29)
    mount.unmount()
    runs = disk.image.entry("file").runs()
    equal({run.kind for run in runs}, {Extent.ALLOCATED})
    equal(sum(run.length for run in runs), 5 << 29)
    assert all(run.length % 4096 == 0 for run in runs), runs


@test
def concurrent_writers(t):
    disk, mount = t.fresh()

    def work(worker):
        with opened(mount / "file", CREATE) as shared:
            for turn in range(25):
                os.pwrite(shared, noise(3000, worker), (turn * 4 + worker) * 3000)
                (mount / f"{worker}.new").write_bytes(noise(turn * 999, worker))
                os.rename(mount / f"{worker}.new", mount / str(worker))
                if turn % 4 == worker:
                    os.fsync(shared)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    for worker in range(4):
        equal(read(mount / str(worker)), noise(24 * 999, worker))
    holds(t, disk, mount, b"".join(noise(3000, worker) for worker in range(4)) * 25)
