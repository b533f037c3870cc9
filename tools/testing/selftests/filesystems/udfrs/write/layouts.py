# SPDX-License-Identifier: GPL-2.0
"""Volumes with a freed-space set, with two partitions, and with system streams."""

import errno
import os
import struct

from craft.fields import IMPLEMENTATION, Flag, Form, Tag, u16
from craft.files import SYSTEM_FLAG
from craft.nodes import directory, expected, file
from craft.volume import SECOND_LENGTH, SECOND_START
from harness import judges, syscalls
from harness.checks import equal, fails
from harness.runner import cases, test
from harness.samples import small_tree
from harness.syscalls import opened
from harness.trees import EXTRACTED, noise, populate, read, remove_contents, same_tree, snapshot


def fill(path):
    """Writes until the volume is full, and returns the length."""
    with fails(errno.ENOSPC), open(path, "wb", buffering=0) as filler:
        while True:
            filler.write(b"\x01" * 65536)
    syscalls.fsync(path)
    return os.stat(path).st_size


def left_open(t, disk, mount):
    """What a power cut would leave of a volume that has a file without a name."""
    with opened(mount, os.O_TMPFILE | os.O_RDWR) as fd:
        os.write(fd, noise(9000))
        os.fsync(fd)
        syscalls.syncfs(mount)
        stick = t.pulled(disk)
    equal(stick.image.integrity.is_open, True, "open")
    return stick


# mkfs.udfrs records both sets, and mkudffs only the freed one.
FREED = {
    "both-bitmaps": lambda t: t.mkfs("-m mo -b 2048", 2000),
    "both-tables": lambda t: t.mkfs("-m mo -b 2048 --space=unalloctable", 2000),
    "freed-bitmap": lambda t: t.mkudffs("-m mo -b 2048 --space=freedbitmap", 2000),
    "freed-table": lambda t: t.mkudffs("-m mo -b 2048 --space=freedtable", 2000),
}


@cases(FREED)
def freed_space_is_used_again(t, make):
    t.beyond_udf()
    disk = make(t)
    with t.mount(disk, "rw") as mount:
        free = mount.free
        for _ in "unallocated", "freed":
            assert fill(mount / "filler") >= (free - 8) * 2048
            remove_contents(mount)
    t.fsck(disk)
    mount = t.mount(disk, "rw")
    equal(mount.free, free, "free blocks")
    populate(mount, posix=False)
    wanted, stick = snapshot(mount, EXTRACTED), left_open(t, disk, mount)
    t.persists(disk, mount)
    # 7-Zip cannot open what mkudffs makes for this medium.
    if disk.strict:
        same_tree(judges.read_by_7zip(t, disk), wanted)
    same_tree(t.persists(stick, t.mount(stick, "rw")), wanted)


@test
def beside_a_read_only_partition(t):
    t.beyond_udf()
    whole = {"read_only": ("entry", "data")}
    fixed = {
        "whole": file(noise(9000), **whole),
        "data": file(noise(7000), read_only=("data",)),
        "stream": file(b"main", streams={"s": file(noise(5000), read_only=("data",))}),
        "dir": directory({"inner": file(b"inner", **whole)}, **whole),
    }
    disk = t.craft(directory(fixed | {"ours": file(noise(6000))}), two_partitions=True)

    def second(disk):
        return disk.image.read(SECOND_START * 2048, SECOND_LENGTH * 2048)

    before, mount = second(disk), t.mount(disk, "rw,strictatime")
    equal(os.statvfs(mount).f_blocks, disk.volume.length, "blocks")
    for change in (
        lambda path: os.chmod(path, 0o700),
        lambda path: os.setxattr(path, "user.s", b"new"),
        lambda path: os.rename(path, mount / "moved"),
        lambda path: os.rename(mount / "ours", path / "new" if path.is_dir() else path),
        lambda path: os.unlink(path / "inner" if path.is_dir() else path),
        lambda path: (path / "new" if path.is_dir() else path).write_bytes(b"new"),
    ):
        for name in fixed:
            with fails(errno.EPERM):
                change(mount / name)
    shown = (syscalls.FS_IMMUTABLE_FL, syscalls.FS_XFLAG_IMMUTABLE, syscalls.STATX_ATTR_IMMUTABLE)
    for name in fixed:
        equal(syscalls.inode_flags(mount / name), shown, f"the flags of {name}")
        with fails(errno.ENOTTY):
            syscalls.ioctl(mount / name, syscalls.FS_IOC_SETFLAGS, size=8)
    equal(syscalls.inode_flags(mount / "ours"), (0, 0, 0), "the flags of a writable file")
    os.unlink(mount / "ours")
    os.mkdir(mount / "new")
    populate(mount / "new")
    stick = left_open(t, disk, mount)
    mount.unmount()

    wanted = expected(directory(fixed))
    del wanted["."]
    for medium in disk, stick:
        with t.mount(medium, "rw") as mount:
            assert fill(mount / "filler") > 1_000_000
        for driver in None, "udf":
            tree = t.snapshot(medium, driver=driver)
            equal(tree["./new/size-150001"]["content"], noise(150_001))
            # udf counts a stream directory as a link.
            same_tree({name: tree[name] for name in wanted}, wanted, ignore=["nlink"])
        equal(second(medium), before, "the read-only partition")


def volume_set(t):
    disk = t.craft(small_tree())
    disk.image.patch_sequences(Tag.PRIMARY, 58, u16(2))
    return disk


@cases(
    {
        "volume-set": (volume_set, "several volumes"),
        "worm": (
            lambda t: t.mkudffs("-m worm -b 2048", 2000),
            "write-once partition without a VAT",
        ),
    }
)
def stays_read_only(t, case):
    t.beyond_udf()
    make, reason = case
    disk = make(t)
    said = t.refused(disk, "rw", errno.EACCES)
    assert reason in said, said
    same_tree(t.snapshot(disk), t.snapshot(disk, driver="udf"))
    equal(disk.sectors_changed(), 0, "sectors written")


@cases({f"{r:x}-{s}": (r, s) for r in (0x150, 0x201) for s in ("clean", "open")})
def non_allocatable_space_is_never_given_out(t, case):
    """On the clean volume, the bitmap wrongly offers the bad blocks."""
    t.beyond_udf()
    revision, state = case
    bad, name = file(tail=32, form=Form.SHORT, icb_flags=SYSTEM_FLAG), "Non-Allocatable Space"
    if revision == 0x150:
        bad.flags = Flag.HIDDEN
        disk = t.craft(directory({name: bad}), revision=revision)
    else:
        bad.flags = Flag.METADATA
        disk = t.craft(directory(), system_streams={f"*UDF {name}": bad})
    first = disk.volume.place(bad).runs[0].address.block
    if state == "open":
        with t.mount(disk, "rw") as mount:
            disk = left_open(t, disk, mount)
    for block in range(first, first + 32) if state == "clean" else ():
        disk.image.set_free(block, True)
    with t.mount(disk, "rw,unhide") as mount:
        if revision == 0x150:
            for change in os.unlink, lambda p: os.truncate(p, 0), lambda p: p.write_bytes(b"x"):
                with fails(errno.EPERM):
                    change(mount / name)
        fill(mount / "filler")
        assert mount.free < 8
    equal(disk.image.read(disk.image.offset_of(first), 32 * 2048), b"\xee" * 32 * 2048)
    equal(disk.image.free_bits() >> first & 0xFFFFFFFF, 0, "the bits of the bad blocks")


ID_MAPPING = "*UDF Unique ID Mapping Data"


def names_in(entry):
    """Yields the unique ID of each name below `entry`, its parent's block and its file's."""
    for name in entry.identifiers():
        if not name.flags & (Flag.DELETED | Flag.PARENT):
            yield name.unique_id, entry.sector - entry.image.start, name.block
            if name.flags & Flag.DIRECTORY:
                yield from names_in(entry.image.entry_at(name.block))


def assert_mapped(image):
    stream = image.entry_at(image.file_set.number(468)).child(ID_MAPPING).content()
    (count,) = struct.unpack_from("<I", stream, 36)
    entries = struct.iter_unpack("<III4x", stream[48 : 48 + 16 * count])
    equal([entry for entry in entries if any(entry[1:])], sorted(names_in(image.entry())))


@test
def unique_id_mapping_is_kept_current(t):
    t.beyond_udf()
    others = {"*UDF Power Cal Table": noise(5000), "*UDF Backup": noise(12)}
    streams = {
        name: file(content, flags=Flag.METADATA, icb_flags=SYSTEM_FLAG)
        for name, content in (others | {ID_MAPPING: IMPLEMENTATION + bytes(16)}).items()
    }
    disk = t.craft(directory(), system_streams=streams)
    mount = t.mount(disk, "rw")
    populate(mount)
    for index in range(130):
        os.mknod(mount / f"nested/{index}")
    os.rename(mount / "nested/deeper", mount / "crowd/moved")
    os.rename(mount / "size-1", mount / "nested/7")
    syscalls.rename(mount / "size-0", mount / "nested/8", syscalls.RENAME_EXCHANGE)
    os.unlink(mount / "size-4097")
    stick = left_open(t, disk, mount)
    t.persists(disk, mount)
    assert_mapped(disk.image)

    def system(name):
        return stick.image.entry_at(stick.image.file_set.number(468)).child(name)

    # As if the cut had come before this block of the stream.
    stick.image.write(system(ID_MAPPING).spans()[0][0], bytes(2048))
    with t.mount(stick, "rw") as mount:
        assert_mapped(stick.image)
        equal(read(mount / "nested/7"), noise(1))
        remove_contents(mount / "nested")
    assert_mapped(stick.image)
    equal({name: system(name).content() for name in others}, others)
