# SPDX-License-Identifier: GPL-2.0
"""What programs see of write-once volumes, in images and with pseudo-overwrite."""

import errno
import os

from harness import syscalls
from harness.checks import equal, fails
from harness.kinds import KINDS
from harness.programs import run
from harness.recorder import AWKWARD
from harness.runner import cases, test
from harness.syscalls import KEEP_SIZE, ZERO_RANGE, opened
from harness.trees import COPIED, noise, read, same_tree, snapshot

IMAGES = {"vat": "-m dvdr", "pseudo-overwrite": "-m bdr-pow"}


def image(t, options, blocks=4096):
    t.beyond_udf()
    return t.mkfs(f"-b 2048 {options}", blocks)


@cases(IMAGES)
def needs_the_option(t, options):
    disk = image(t, options)
    assert '"record"' in t.refused(disk, "rw", errno.EACCES)
    with t.mount(disk) as mount:
        with fails(errno.EACCES):
            mount.remount("rw")
        mount.remount("rw,record")
        os.listdir(mount)
        os.sync()
        equal(disk.sectors_changed(), 0, "sectors written before any change")
        (mount / "file").write_bytes(noise(5000))
        with fails(errno.EACCES):
            mount.remount("norecord")
        t.refused(disk, "rw", errno.EACCES)
        mount.remount("ro,norecord")
        with fails(errno.EACCES):
            mount.remount("rw")
    with t.mount(disk) as mount:
        equal(read(mount / "file"), noise(5000), "the file")


@cases(IMAGES)
def nothing_is_preallocated(t, options):
    with t.mount(image(t, options), "record") as mount:
        (mount / "file").write_bytes(b"kept")
        with opened(mount / "file", os.O_RDWR) as fd:
            for mode in 0, KEEP_SIZE, ZERO_RANGE:
                with fails(errno.EOPNOTSUPP):
                    syscalls.fallocate(fd, mode, 0, 9000)
        equal(read(mount / "file"), b"kept", "the file")


@cases(IMAGES)
def data_reads_before_it_is_recorded(t, options):
    """It has left the page cache, and waits for its packet to fill."""
    disk = image(t, options)
    with t.mount(disk, "record") as mount, opened(mount / "file", os.O_RDWR | os.O_CREAT) as fd:
        os.write(fd, noise(100_000))
        syscalls.write_direct(mount / "file", 0, noise(100_000)[:98_304])
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        os.pwrite(fd, b"x", 3000)
        equal(
            os.pread(fd, 200_000, 0), noise(100_000)[:3000] + b"x" + noise(100_000)[3001:], "data"
        )
        equal(disk.sectors_changed(), 0, "sectors written")


@cases(IMAGES)
def an_image_fills_up(t, options):
    """Small files use up all the room, and each that was accepted is there."""
    disk = image(t, options, 2048)
    with t.mount(disk, "record") as mount:
        room = mount.free
        with fails(errno.ENOSPC):
            for number in range(room):
                (mount / str(number)).write_bytes(noise(3000, number))
        # A file takes three blocks, or four with a second copy of its entry.
        assert number > room // 5, (number, room)
        tree = snapshot(mount, COPIED)
    same_tree(t.snapshot(disk), tree)
    t.note(f"{number} files in {room} blocks")
    if "pow" in options:
        same_tree(t.snapshot(disk, driver="udf"), tree)


def fill(path):
    with opened(path, os.O_WRONLY | os.O_CREAT) as fd, fails(errno.ENOSPC):
        while True:
            os.write(fd, bytes(65536))


@test
def cached_data_for_entries_keeps_its_room(t):
    """A commit passes before the small files are written back, and then the disc fills up."""
    disk = image(t, "-m cdr", 2048)
    with t.mount(disk, "record") as mount:
        for number in range(200):
            (mount / str(number)).write_bytes(b"small")
        syscalls.fsync(mount)
        fill(mount / "large")
    with t.mount(disk) as mount:
        equal({read(mount / str(number)) for number in range(200)}, {b"small"}, "the files")


@test
def zeroing_a_part_of_a_block_takes_room(t):
    disk = image(t, "-m cdr", 2048)
    with t.mount(disk, "record") as mount:
        for number in range(200):
            (mount / str(number)).write_bytes(noise(4096))
        os.sync()
        (mount / "large").write_bytes(bytes((mount.free - 280) * 2048))
        os.sync()
        with fails(errno.ENOSPC):
            for number in range(200):
                os.truncate(mount / str(number), 3000)
    with t.mount(disk) as mount:
        for other in range(200):
            equal(read(mount / str(other)), noise(4096)[: 3000 if other < number else None], other)


@test
def a_device_shows_one_generation(t):
    disk = image(t, IMAGES["vat"], 2048)
    with t.mount(disk, "record") as mount:
        (mount / "file").touch()
    with t.mount(disk, "ro,generation=1") as mount:
        equal(os.listdir(mount), [], "names")
        t.mount(disk, "ro,generation=1").unmount()
        for options in "ro", "ro,generation=2":
            assert "generation" in t.refused(disk, options, errno.EBUSY)


@test
def inode_numbers_stay(t):
    disk = image(t, IMAGES["vat"])
    with t.mount(disk, "record") as mount:
        (mount / "file").touch()
        number = os.stat(mount / "file").st_ino
    for size in 10, 10_000:
        with t.mount(disk, "record") as mount:
            (mount / "file").write_bytes(noise(size))
        with t.mount(disk) as mount:
            equal(os.stat(mount / "file").st_ino, number, "the inode number")


@test
def the_module_parameter_sets_the_default(t):
    disk = image(t, IMAGES["vat"])
    try:
        run("rmmod", "udfrs")
        run("modprobe", "udfrs", "record=1")
        t.mount(disk, "rw").unmount()
        t.refused(disk, "norecord", errno.EACCES)
    finally:
        run("rmmod", "udfrs")
        run("modprobe", "udfrs")


@test
def pseudo_overwrite_prefers_appending(t):
    drive = KINDS["bd-r-pow"].make(t, 2048, 0)
    before = drive.status.tracks
    with t.mount(drive, "record") as mount:
        free = mount.free
        for number in range(600):
            (mount / str(number)).write_bytes(noise(10_000, number))
        os.sync()
        used = free - mount.free
        tree = snapshot(mount, COPIED)
    equal(len(drive.status.tracks), len(before), "tracks")
    # Five blocks of data, and an entry in each copy of the metadata file.
    assert 600 * 6 < used < 600 * 7 + 1024, used
    same_tree(t.snapshot(drive, driver="udf"), tree)


@test
def pseudo_overwrite_fills_every_track(t):
    t.beyond_udf()
    drive = t.drive(t.disc("bd-r-pow", 24576), **AWKWARD)
    run("mkfs.udfrs", "-m", "bdr-pow", drive.node)
    drive.reinsert()
    with t.mount(drive, "record") as mount:
        free, piece = mount.free * 2048, noise(1 << 20)
        with opened(mount / "file", os.O_WRONLY | os.O_CREAT) as fd, fails(errno.ENOSPC):
            for _ in range(99):
                os.write(fd, piece)
        size = os.stat(mount / "file").st_size
    # The commits on the way overwrite some dozens of ECC blocks, whatever the size of the disc.
    assert free - size < 64 * 65536, (size, free)
    with t.mount(drive, driver="udf") as mount:
        assert read(mount / "file") == (piece * 99)[:size]


@test
def a_directory_may_outgrow_what_is_recorded(t):
    _, mount = KINDS["dvd+r"].fresh(t, 2048, 0)
    drive = t.drives[-1]
    (mount / "file").touch()
    with opened(drive.node) as fd:
        count = os.lseek(fd, 0, os.SEEK_END) // 280 + 100
    for number in range(count):
        os.link(mount / "file", mount / f"{number:0250}")
    equal(len(os.listdir(mount)), count + 1, "names")
