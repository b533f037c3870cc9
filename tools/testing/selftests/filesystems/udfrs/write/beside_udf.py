# SPDX-License-Identifier: GPL-2.0
"""Asks udf and udfrs the same question, and knows the answer of each.

The manual lists every answer that differs. For the rest of what both do, see make test-udf.
"""

import ctypes
import errno
import fcntl
import functools
import os
import re
import stat
import struct
import time

from craft.fields import UNSET, Extent, Flag, Form, Tag, short_ad, u16, u32
from craft.nodes import Hole, directory, expected, file
from craft.volume import MAIN_SEQUENCE, RESERVE_SEQUENCE, Metadata, Sparing, Volume
from harness import syscalls
from harness.checks import equal
from harness.runner import test
from harness.samples import LAYOUTS, small_tree
from harness.syscalls import opened
from harness.trees import noise, read, snapshot

OK = "ok"
SERIES = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))


def name_of(error):
    return errno.errorcode[error.errno].replace("ENOTSUP", "EOPNOTSUPP")


def attempt(operation, *arguments):
    try:
        operation(*arguments)
    except OSError as error:
        return name_of(error)
    return OK


def answers(udf, udfrs):
    """Registers `ask(t, mount)`, where `mount(device, options)` uses one of the drivers."""

    def register(ask):
        @functools.wraps(ask)
        def both(t):
            t.beyond_udf()
            got = [ask(t, functools.partial(t.mount, driver=name)) for name in ("udf", "udfrs")]
            equal(got, [udf, udfrs], "udf and udfrs")

        return test(both)

    return register


def alike(answer):
    return answers(answer, answer)


def small(t, **layout):
    return t.craft(small_tree(), **layout)


def unsound(disk):
    disk.damaged = True
    return disk


def shows_tree(mount, disk, options="ro"):
    wanted = {name: facts.get("content") for name, facts in expected(disk.volume.root).items()}
    try:
        tree = snapshot(mount(disk, options), ("content",))
    except OSError:
        return False
    return {name: facts.get("content") for name, facts in tree.items()} == wanted


# Options


@alike(("ro,nostrict,bs=2048,undelete,uid=forget,gid=forget,iocharset=utf8", "EINVAL"))
def remount_sets_or_ignores(t, mount):
    mounted = mount(small(t), "ro")
    mounted.remount("nostrict,undelete,uid=forget,gid=forget,bs=512,novrs,iocharset=nonsense")
    mounted.remount("anchor=0")
    return ",".join(mounted.options), attempt(mounted.remount, "bs=3000")


@alike((0o640, 0o710))
def remount_changes_modes(t, mount):
    mounted = mount(small(t), "ro")
    mounted.remount("mode=0666,dmode=0711,umask=027")
    return tuple(os.stat(mounted / name).st_mode & 0o777 for name in ("file", "dir"))


@answers(["umask=22", "mode=644"], ["umask=022", "mode=0644"])
def shown_modes(t, mount):
    return mount(small(t), "ro,umask=022,mode=0644").options[1:3]


@answers((2**32 - 2, "EINVAL"), (2**32 - 2, OK))
def large_ids(t, mount):
    mounted = mount(small(t), "ro,uid=-2")
    return os.stat(mounted).st_uid, attempt(mounted.remount, f"uid={2**32 - 2}")


@alike(("EPERM", OK))
def chown_against_the_option(t, mount):
    mounted = mount(small(t), "uid=5,gid=6")
    return tuple(attempt(os.chown, mounted / name, 5, 7) for name in ("file", "dir"))


@answers(5, 0)
def imposed_owner_on_the_disc(t, mount):
    disk = small(t)
    with mount(disk, "uid=5") as mounted:
        os.utime(mounted / "file")
    return disk.image.entry("file").uid


@alike([False, True])
def nostrict_keeps_the_address(t, mount):
    kept = []
    for options in "rw", "nostrict":
        disk = t.craft(directory({"gone": file(), "last": file()}))
        with mount(disk, options) as mounted:
            os.unlink(mounted / "gone")
        kept.append(disk.image.entry().identifiers()[1].block != 0)
    return kept


@answers((["gone", "last"], False), (["last"], False))
def undelete_after_a_deletion(t, mount):
    disk = t.craft(directory({"gone": file(noise(5000)), "last": file()}))
    with mount(disk, "rw") as mounted:
        os.unlink(mounted / "gone")
    mounted = mount(disk, "ro,undelete")
    return os.listdir(mounted), attempt(read, mounted / "gone") == OK


# Refused mounts


@answers(["EACCES"] * 4, [OK] * 4)
def writing_newer_volumes(t, mount):
    made = [t.mkfs(f"-b 2048 {o}", 2048) for o in ("-r 2.50", "-r 2.60", "-m dvdr", "-m bdr-pow")]
    options = "record" if mount.keywords["driver"] == "udfrs" else "rw"
    return [attempt(mount, disk, options) for disk in made]


# udf checks the extents of a table only from Linux 7.3 on.
@answers(["EACCES", OK if SERIES < (7, 3) else "EACCES", "EINVAL"], ["EACCES"] * 3)
def unfit_records_of_free_space(t, mount):
    twice = small(t)
    outside, bad_crc = (t.mkudffs("-b 2048 --space=unalloctable", 2048) for _ in range(2))
    twice.image.patch_sequences(Tag.PARTITION, 56, short_ad(2048, 900))
    outside.image.space_set.patch(44, u32(100_000))
    bad_crc.image.space_set.break_crc()
    return [attempt(mount, disk, "rw") for disk in (twice, outside, bad_crc)]


@answers("EACCES", OK)
def freed_space(t, mount):
    return attempt(mount, t.mkudffs("-b 2048 -m mo --space=freedbitmap", 2048), "rw")


@answers(("ENOMEDIUM", "EROFS"), ("ENOMEDIUM", "EACCES"))
def empty_drive_and_write_once_disc(t, mount):
    drive = t.drive()
    empty = attempt(mount, drive, "ro")
    drive.insert(t.disc("dvd+r", image=t.mkudffs("-m dvdr", 4096).path))
    return empty, attempt(mount, drive, "rw")


@alike("EBUSY")
def frozen_device(t, mount):
    device = t.mapped(small(t))
    device.dmsetup("suspend")
    try:
        return attempt(mount, device, "ro")
    finally:
        device.dmsetup("resume")


# Finding the volume


@alike(True)
def session_past_8_mib(t, mount):
    return shows_tree(mount, small(t, session=5000), "ro,session=5000")


@alike([True, False])
def sequence_pointers(t, mount):
    def behind(count):
        disk = small(t)
        image = disk.image
        for index in range(6):
            image.descriptor(MAIN_SEQUENCE + index).copy_to(300 + count + index)
        for number in range(count):
            pointer = image.descriptor(MAIN_SEQUENCE).copy_to(300 + number)
            pointer.patch(0, u16(Tag.POINTER))
            pointer.patch(20, u32(8 * 2048, 301 + number))
        image.descriptor(300).copy_to(MAIN_SEQUENCE)
        image.erase(RESERVE_SEQUENCE, 16)
        return shows_tree(mount, disk)

    return [behind(64), behind(65)]


@alike([True, False])
def integrity_extents(t, mount):
    def reaches_the_last(count):
        disk = small(t, length=2048)
        first, sector = disk.image.integrity, disk.image.start + 1000
        for _ in range(count - 1):
            first.patch(32, u32(2048, sector))
            first = first.copy_to(sector)
            sector += 1
        first.patch(32, u32(0, 0))
        first.patch(80, u32(123))
        return mount(disk, "ro").free == 123

    return [reaches_the_last(1000), reaches_the_last(1001)]


@alike([True, False])
def indirect_entries(t, mount):
    def behind(count):
        node = file(b"new", history=tuple(file(b"old") for _ in range(count)))
        return shows_tree(mount, t.craft(directory({"file": node}), length=4096))

    return [behind(1024), behind(1025)]


@answers([True, False], [True, True])
def continuations_in_a_row(t, mount):
    def behind(count):
        disk = t.craft(directory({"file": file(noise(3000), form=Form.SHORT)}))
        entry = disk.image.entry("file")
        body = entry.body
        for block in range(900, 900 + count):
            data = disk.volume.seal(bytearray(16) + u32(0, 8) + body, Tag.ALLOCATION_EXTENT, block)
            disk.image.write(disk.image.offset_of(block), data)
            body = short_ad(2048, block, Extent.CONTINUATION)
        entry.patch(entry.body_offset, body)
        return shows_tree(mount, disk)

    return [behind(16), behind(17)]


@alike(True)
def unmapped_partition(t, mount):
    disk = small(t)
    extra = disk.image.volume_descriptor(Tag.PARTITION).copy_to(MAIN_SEQUENCE + 5)
    extra.patch(22, u16(7))
    return shows_tree(mount, disk)


@alike(True)
def bad_entry_of_the_metadata_bitmap(t, mount):
    disk = small(t, metadata=Metadata())
    disk.image.patch_sequences(Tag.LOGICAL_VOLUME, 446 + 48, u32(900))
    return shows_tree(mount, disk)


@answers(False, True)
def main_sequence_breaks_off(t, mount):
    disk = small(t)
    disk.image.descriptor(MAIN_SEQUENCE + 2).break_crc()
    return shows_tree(mount, disk)


@answers([False, False], [True, True])
def long_and_stale_sparing_tables(t, mount):
    tables = Sparing((0,), free_spares=260), Sparing((0,), stale_tables=(0,))
    return [shows_tree(mount, small(t, sparing=sparing)) for sparing in tables]


@answers(False, True)
def vat_before_seven_run_out_blocks(t, mount):
    volume = Volume(small_tree(), vat=True)
    volume.append(bytes(7 * 2048))
    return shows_tree(mount, t.craft(volume))


@answers(False, True)
def vat_1_50_of_mkudffs(t, mount):
    return attempt(mount, t.mkudffs("-m cdr -r 1.50", 4096), "ro") == OK


@answers(False, True)
def bad_crc_in_the_metadata_file(t, mount):
    disk = small(t, metadata=Metadata())
    entry = disk.volume.place(disk.volume.root["file"]).entry
    disk.image.descriptor(disk.volume.sector(entry)).break_crc()
    return shows_tree(mount, disk)


@answers((True, False), (False, True))
def volume_left_open(t, mount):
    """Whether it is open after a writable mount, and whether a used block is marked so again."""
    disk = small(t)
    image, block = disk.image, disk.image.entry("dir/big").runs()[0].block
    image.set_free(block, True)
    image.integrity.mark_open()
    mount(disk, "rw").unmount()
    return image.integrity.is_open, not image.free_bits() >> block & 1


# Files and attributes


@alike([True, True])
def free_blocks_are_counted_if_unknown(t, mount):
    counted = []
    for recorded in 0, UNSET:
        disk = unsound(small(t))
        disk.image.integrity.patch(80, u32(recorded))
        counted.append(mount(disk, "rw").free == disk.image.free_bits().bit_count())
    return counted


@answers([True, True, True], [True, False, False])
def inode_number_is_the_sector(t, mount):
    def is_sector(disk):
        entry = disk.volume.place(disk.volume.root["file"]).entry
        return os.stat(mount(disk, "ro") / "file").st_ino == disk.volume.sector(entry)

    return [is_sector(small(t, **LAYOUTS[name])) for name in ("plain", "sparable", "vat-2.01")]


@answers(0, 4)
def blocks_of_an_embedded_file(t, mount):
    return os.stat(mount(small(t), "ro") / "file").st_blocks


@answers(
    [(".", 1, 4), ("..", 11, 4), ("file", 22, 0), ("dir", 33, 0)],
    [(".", 1, 4), ("..", 11, 4), ("file", 22, 8), ("dir", 33, 4)],
)
def types_and_positions_in_a_listing(t, mount):
    buffer, found = ctypes.create_string_buffer(4096), []
    with opened(mount(small(t), "ro")) as fd:
        filled = syscalls.call("getdents64", fd, buffer, 4096)
    data = buffer.raw[:filled]
    while data:
        following, length, kind = struct.unpack_from("qHB", data, 8)
        found.append((data[19:length].split(b"\0")[0].decode(), following, kind))
        data = data[length:]
    return found


@answers(False, True)
def far_times_are_clamped(t, mount):
    disk = unsound(small(t))
    with mount(disk, "rw") as mounted:
        os.utime(mounted / "file", (0, 10**13))
    return time.gmtime(os.stat(mount(disk, "ro") / "file").st_mtime).tm_year == 9999


@alike(0x1000 | -300 & 0xFFF)
def zone_is_the_kernels(t, mount):
    def set_minutes_west(minutes):
        # The first zone since boot would move the clock, unless it is 0.
        for value in 0, minutes:
            syscalls.call("settimeofday", None, struct.pack("ii", value, 0))

    disk = small(t)
    set_minutes_west(300)
    try:
        with mount(disk, "rw") as mounted:
            os.mknod(mounted / "new")
    finally:
        set_minutes_west(0)
    entry = disk.image.entry("new")
    return entry.number(entry.mtime_offset, 2)


@answers(1990, 2020)
def creation_year_after_an_earlier_mtime(t, mount):
    disk = small(t)
    with mount(disk, "rw") as mounted:
        os.utime(mounted / "file", (646_000_000, 646_000_000))
    return disk.image.entry("file").number(106, 2)


@answers(("ENAMETOOLONG", ["?"]), (OK, []))
def long_and_invalid_names(t, mount):
    mounted = mount(unsound(t.craft(directory())), "rw")
    attempt(os.mknod, os.fsencode(mounted) + b"/\xff")
    invalid = os.listdir(mounted)
    return attempt(os.mknod, mounted / ("日" * 85)), invalid


@answers((False, "EINVAL"), (True, OK))
def two_dots_and_a_name_behind_an_undecodable_one(t, mount):
    mounted = mount(t.craft(directory({"..a": file(), b"\x21junk": file(), "z": file()})), "ro")
    return "..a" in os.listdir(mounted), attempt(os.stat, mounted / "z")


@answers(("ENOTEMPTY", OK), ("ENOTEMPTY", "EEXIST"))
def hidden_name(t, mount):
    root = directory({"dir": directory({"hidden": file(flags=Flag.HIDDEN)})})
    mounted = mount(unsound(t.craft(root)), "rw")
    return attempt(os.rmdir, mounted / "dir"), attempt(os.mknod, mounted / "dir/hidden")


@alike(b"\x01\0\0\0\x05\x02\0\0\x08a")
def recorded_absolute_symlink(t, mount):
    disk = small(t)
    with mount(disk, "rw") as mounted:
        os.symlink("//a/", mounted / "link")
    return disk.image.entry("link").content()


@alike("EINVAL")
def large_device_numbers(t, mount):
    return attempt(os.mknod, mount(small(t), "rw") / "c", stat.S_IFCHR, os.makedev(256, 256))


@alike(True)
def file_type_248_is_regular(t, mount):
    return shows_tree(mount, t.craft(directory({"file": file(noise(5000), file_type=248)})))


@alike(True)
def last_extent_ends_before_the_file_within_its_block(t, mount):
    disk = t.craft(directory({"file": file(noise(1800), form=Form.SHORT)}))
    entry = disk.image.entry("file")
    entry.patch(entry.body_offset, u32(300))
    return shows_tree(mount, disk)


@alike(OK)
def rmdir_with_a_wrong_link_count(t, mount):
    disk = unsound(t.craft(directory({"dir": directory()})))
    disk.image.entry("dir").patch(48, u16(3))
    return attempt(os.rmdir, mount(disk, "rw") / "dir")


@answers((0x52, False), (0x52, True))
def handle_has_the_parents_generation(t, mount):
    disk, connectable = small(t), 2
    handle = ctypes.create_string_buffer(u32(20), 28)
    path, mount_id = mount(disk, "ro") / "dir/big", ctypes.create_string_buffer(8)
    syscalls.call("name_to_handle_at", syscalls.AT_FDCWD, path, handle, mount_id, connectable)
    return handle.raw[4], handle.raw[24:28] == u32(disk.image.entry("dir").unique_id)


@answers(1, "EOPNOTSUPP")
def failure_to_relocate(t, mount):
    with opened(mount(small(t), "rw")) as fd:
        try:
            return fcntl.ioctl(fd, syscalls.UDF_RELOCATE_BLOCKS, bytearray(struct.pack("l", 600)))
        except OSError as error:
            return name_of(error)


@answers(["EOPNOTSUPP"] * 3 + ["EINVAL", False], [OK] * 4 + [True])
def further_system_calls(t, mount):
    mounted = mount(t.craft(directory({"a": file(Hole(8192), b"x"), "b": file()})), "rw")
    with opened(mounted / "a", os.O_RDWR) as fd:
        finds_hole = os.lseek(fd, 0, os.SEEK_HOLE) == 0
        return [
            attempt(os.setxattr, fd, "user.a", b"1"),
            attempt(syscalls.fallocate, fd, 0, 0, 20_000),
            attempt(syscalls.fiemap, mounted / "a"),
            attempt(syscalls.rename, mounted / "a", mounted / "b", syscalls.RENAME_EXCHANGE),
            finds_hole,
        ]


@alike([OK, "EFBIG"])
def largest_file(t, mount):
    path = mount(small(t), "rw") / "file"
    return [attempt(os.truncate, path, size) for size in (1 << 32, (4 << 40) + 1)]


@answers((False, False), (True, True))
def streams_are_freed_and_flags_kept(t, mount):
    system = 1 << 10
    nodes = {"a": file(streams={"fork": file(noise(9000))}), "b": file(icb_flags=system)}
    disk = t.craft(directory(nodes))
    block = disk.image.entry("a").streams.child("fork").runs()[0].block
    with mount(disk, "rw") as mounted:
        os.unlink(mounted / "a")
        os.utime(mounted / "b")
    return bool(disk.image.free_bits() >> block & 1), bool(disk.image.entry("b").flags & system)


@answers(False, True)
def syncfs_flushes_the_cache(t, mount):
    disk, flushes = small(t), 15
    mounted = mount(disk, "rw")
    (mounted / "new").write_bytes(noise(9000))
    before = disk.statistics()[flushes]
    syscalls.syncfs(mounted)
    return disk.statistics()[flushes] > before


@answers(("EIO", OK), ("EUCLEAN", "EROFS"))
def writing_after_damage(t, mount):
    disk = unsound(t.craft(directory({"bad": file(noise(9000), form=Form.LONG)})))
    disk.image.entry("bad").break_crc()
    mounted = mount(disk, "rw")
    return attempt(os.stat, mounted / "bad"), attempt(os.mknod, mounted / "new")
