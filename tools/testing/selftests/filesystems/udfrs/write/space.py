# SPDX-License-Identifier: GPL-2.0
"""Free space: running out of it, and getting it back."""

import errno
import itertools
import mmap
import os
import random
import signal

from craft.fields import u32
from harness import settings, syscalls
from harness.checks import equal, fails
from harness.runner import cases, test
from harness.syscalls import opened
from harness.trees import noise, populate, read, remove_contents

CREATE = os.O_RDWR | os.O_CREAT
GIB = 1 << 30
SPACE_SETS = {"bitmap": "--space=unallocbitmap", "table": "--space=unalloctable"}
# Blocks that may stay free on a full volume: what deleting needs for itself.
RESERVE = 40


def fill(path):
    """Appends until ENOSPC, and returns what was accepted."""
    data, accepted = noise(65536), b""
    with opened(path, CREATE) as fd:
        for size in 65536, 512:
            with fails(errno.ENOSPC):
                while True:
                    accepted += data[: os.write(fd, data[:size])]
        os.fsync(fd)
    return accepted


@cases({f"{n}-{b}": f"-b {b} {option}" for n, option in SPACE_SETS.items() for b in (512, 2048)})
def deleting_everything_returns_every_block(t, options):
    disk, mount = t.fresh(options, 4096)
    free = mount.free
    populate(mount)
    accepted = fill(mount / "filler")
    equal(t.persists(disk, mount)["./filler"]["content"], accepted)
    t.fsck(disk)
    with t.mount(disk, "rw") as mount:
        assert mount.free <= RESERVE, f"ENOSPC with {mount.free} blocks free"
        remove_contents(mount)
        os.sync()
        # udf leaves the root directory as large as it once was.
        if t.udfrs:
            equal(mount.free, free, "free blocks")
    if t.udfrs:
        equal((disk.image.integrity.free, disk.image.integrity.counts), (free, (0, 1)))


@cases(SPACE_SETS)
def small_files_fill_the_volume(t, option):
    disk, mount = t.fresh(f"-b 512 {option}", 1400)
    free = mount.free
    with fails(errno.ENOSPC):
        for count in itertools.count():
            with open(f"{mount}/{count}", "wb", buffering=0) as small:
                small.write(b"small")
    os.sync()
    assert mount.free <= RESERVE, f"ENOSPC with {mount.free} blocks free"
    assert count >= (free - RESERVE) * 0.8, f"only {count} files in {free} blocks"
    # Every other one goes, which leaves the most fragments that there can be.
    for index in range(0, count, 2):
        os.unlink(f"{mount}/{index}")
    accepted = fill(mount / "filler")
    assert len(accepted) >= (count // 2 - RESERVE) * 512 * 0.9, len(accepted)
    equal(t.persists(disk, mount)["./filler"]["content"], accepted)


@test
def a_full_volume_still_lets_go(t):
    disk, mount = t.fresh("-b 2048", 1500)
    populate(mount)
    fill(mount / "filler")
    with fails(errno.ENOSPC):
        for count in itertools.count():
            os.mkdir(mount / f"dir{count}")
    for operation in os.mknod, lambda path: os.symlink("x", path):
        with fails(errno.ENOSPC):
            operation(mount / "new")
    with opened(mount / "size-150001", CREATE) as fd:
        os.pwrite(fd, noise(9000), 1000)
        os.fsync(fd)
    os.chmod(mount / "size-1", 0o600)
    os.rename(mount / "size-1", mount / "size-0")
    os.unlink(mount / "fifo")
    os.truncate(mount / "filler", 1000)
    (mount / "new").write_bytes(noise(500_000))
    equal(t.persists(disk, mount)["./new"]["content"], noise(500_000))


@test
def scattered_writes_reserve_their_descriptors(t):
    """Whatever write accepted must get to the medium, though each block needs an extent."""
    disk, mount = t.fresh("-b 512", 2000)
    with opened(mount / "file", CREATE) as fd:
        with fails(errno.ENOSPC):
            for count in itertools.count():
                equal(os.pwrite(fd, b"x" * 512, count * 8192), 512)
        os.fsync(fd)
    mount.unmount()
    assert count > 150, count
    wanted = (b"x" * 512).ljust(8192, b"\0") * count
    equal(read(t.mount(disk) / "file").rstrip(b"\0"), wanted.rstrip(b"\0"))


@test
def page_fault_on_a_full_volume(t):
    disk, mount = t.fresh("-b 2048", 1500)
    with opened(mount / "sparse", CREATE) as fd:
        os.ftruncate(fd, 1 << 20)
        fill(mount / "filler")
        if (child := os.fork()) == 0:
            try:
                mmap.mmap(fd, 1 << 20)[:] = b"x" * (1 << 20)
            finally:
                os._exit(0)
        equal(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), -signal.SIGBUS)
        os.fsync(fd)
    t.persists(disk, mount)


@test
def preallocated_space_is_there_when_the_volume_is_full(t):
    t.beyond_udf()
    disk, mount = t.fresh("-b 2048", 1500)
    with opened(mount / "file", CREATE) as fd:
        syscalls.fallocate(fd, 0, 0, 500_000)
        fill(mount / "filler")
        equal(os.write(fd, noise(500_000)), 500_000)
        os.fsync(fd)
    equal(t.persists(disk, mount)["./file"]["content"], noise(500_000))


@cases({"too-low": 3, "too-high": 1_000_000})
def wrong_free_count(t, count):
    t.beyond_udf()
    disk = t.mkudffs("-b 2048", 1500)
    image = disk.image
    bits = image.free_bits()
    image.integrity.patch(80, u32(count))
    with t.mount(disk, "rw") as mount:
        populate(mount)
        fill(mount / "filler")
    t.fsck(disk)
    assert image.integrity.free == image.free_bits().bit_count() <= RESERVE
    with t.mount(disk, "rw") as mount:
        remove_contents(mount)
    equal((image.free_bits(), image.integrity.free), (bits, bits.bit_count()))


@test
def large_download_to_a_2_tb_disk(t):
    t.beyond_udf()
    # mkudffs holds the whole bitmap, of 512 MiB, in memory.
    roomy = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") > GIB
    disk = (t.mkudffs if roomy else t.mkfs)("-b 512", 4_294_967_295)
    mount = t.mount(disk, "rw")
    free, chance = mount.free, random.Random(settings.seed)
    sizes = {"a": GIB + 12_345, "b": 4 * GIB + 54_321, "c": 9 * GIB}
    pieces = {}
    for name, size in sizes.items():
        with opened(mount / name, CREATE) as fd:
            os.ftruncate(fd, size)
            slots = {*chance.sample(range(size >> 16), 40), (GIB >> 16) - 1}
            for offset in (slot << 16 for slot in slots):
                gap, data = chance.randrange(9999), noise(20_000, offset)
                os.pwrite(fd, data, offset + gap)
                pieces[name, offset] = bytes(gap) + data
            os.fsync(fd)
            sizes[name] = size * 3 // 4 >> 16 << 16
            os.ftruncate(fd, sizes[name])
    mount.unmount()
    for driver in "udf", "udfrs":
        with t.mount(disk, "ro", driver) as mount:
            equal({name: os.stat(mount / name).st_size for name in sizes}, sizes)
            for (name, offset), piece in pieces.items():
                with opened(mount / name) as fd:
                    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
                    wanted = piece.ljust(65536, b"\0") if offset < sizes[name] else b""
                    equal(os.pread(fd, 65536, offset), wanted, f"{name} at {offset}")
    with t.mount(disk, "rw") as mount:
        remove_contents(mount)
    equal(disk.image.integrity.free, free, "free blocks")


@test
def a_truncation_that_is_refused_changes_nothing(t):
    t.beyond_udf()
    disk, mount = t.fresh("-b 512", 3000)
    with opened(mount / "scattered", CREATE) as fd:
        for index in range(200):
            os.pwrite(fd, noise(512), index * 1024)
        os.fsync(fd)
        fill(mount / "filler")
        with fails(errno.ENOSPC):
            for count in itertools.count():
                os.mknod(mount / f"{count}")
        os.pwrite(fd, b"not yet written", 190 * 1024 + 100)
        before = read(mount / "scattered")
        with fails(errno.ENOSPC):
            os.ftruncate(fd, 190 * 1024 + 50)
    equal(read(mount / "scattered"), before)
    equal(t.persists(disk, mount)["./scattered"]["content"], before)


@test
def allocating_far_past_the_end_leaves_a_hole(t):
    t.beyond_udf()
    _, mount = t.fresh("-b 2048", 1000)
    with opened(mount / "file", CREATE) as fd:
        free = mount.free
        syscalls.fallocate(fd, 0, 20 * GIB, 4096)
        equal((os.fstat(fd).st_size, free - mount.free), (20 * GIB + 4096, 2))
