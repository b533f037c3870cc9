# SPDX-License-Identifier: GPL-2.0
"""Packet writing and sparing, on the emulated recorder and on block devices."""

import errno
import json
import os
import pathlib
import struct

from harness import settings, syscalls
from harness.checks import equal, eventually, fails
from harness.judges import read_by_udfclient
from harness.programs import load_module, mkudffs, run
from harness.recorder import AWKWARD
from harness.runner import cases, test
from harness.syscalls import opened
from harness.trees import COPIED, EXTRACTED, noise, populate, read, same_tree, snapshot

BLOCK = 2048
CREATE = os.O_RDWR | os.O_CREAT
FAIL_WRITES = "flakey {} {} 0 1 1 error_writes"
# What mkudffs has to be told, for each disc.
FORMATS = {
    "cd-rw": "-m cdrw",
    "dvd-rw": "-m dvdrw",
    "dvd+rw": "-m dvdrw",
    "dvd-ram": "-m dvdram",
    "cd-mrw": "-m dvdram",
    "bd-re": "-m dvdram",
}


def formatted_by_mkudffs(t, profile, options="", sectors=8192):
    """Returns a drive with the disc, and the image that the disc started as."""
    t.beyond_udf()
    blank = t.disk(lambda path: mkudffs(path, f"{FORMATS[profile]} {options}", sectors))
    disc = t.disc(profile, sectors, formatted=True, image=blank.path)
    disc.strict = True
    return t.drive(disc, **AWKWARD), blank


def info(disk):
    return json.loads(run("udfrsctl", "info", "--json", disk.path))


def starts(disk, what):
    return [area["start"] for area in info(disk)["map"] if area["what"] == what]


def spares(device):
    directory = pathlib.Path("/sys/fs/udfrs") / os.path.basename(device.node)
    return tuple(int((directory / name).read_text()) for name in ("spares_used", "spares_left"))


def first_sector(path):
    return syscalls.fiemap(path)[0].physical // BLOCK


def relocate(mount, sector):
    answer = syscalls.ioctl(mount, syscalls.UDF_RELOCATE_BLOCKS, struct.pack("l", sector))
    return struct.unpack("l", answer)[0]


def write_and_sync(path, data):
    with opened(path, CREATE) as fd:
        os.write(fd, data)
        os.fsync(fd)


def both_drivers_read(t, drive, mount):
    """Unmounts, and expects the tree that was there from the disc, and from its image in udf."""
    tree = snapshot(mount, COPIED)
    mount.unmount()
    drive.reinsert()
    same_tree(t.snapshot(drive), tree)
    flat = drive.flat()
    same_tree(t.snapshot(flat, driver="udf"), tree)
    return flat


@cases(list(FORMATS))
def format_write_reread(t, profile):
    t.beyond_udf()
    drive = t.drive(t.disc(profile, 8192), **AWKWARD)
    run("mkfs.udfrs", drive.node)
    drive.reinsert()
    drive.disc.strict = True
    drive.reset_counters()
    mount = t.mount(drive, "rw")
    populate(mount)
    equal(drive.counters.read_modify_writes, 0, "packets that the drive had to complete")
    both_drivers_read(t, drive, mount)


@test
def packet_written_cd_of_access_type_3(t):
    """User case 13."""
    drive, blank = formatted_by_mkudffs(t, "cd-rw", "-r 1.50")
    equal(info(blank)["partitions"][0]["access"], "rewritable")
    mount = t.mount(drive, "rw")
    populate(mount, posix=False)
    tree = snapshot(mount, EXTRACTED)
    extracted = read_by_udfclient(t, both_drivers_read(t, drive, mount))
    extracted.pop("./Non-Allocatable Space", None)
    same_tree(extracted, tree)


@cases(["-m cdrw -r 1.50", "-m dvdrw", "-m hd -b 512 --spartable=3 --sparspace=32"])
def sparable_image_is_written_by_both_drivers(t, options):
    disk = t.mkudffs(options)
    for driver in settings.driver, "udf", settings.driver:
        with t.mount(disk, "rw", driver) as mount:
            (directory := mount / str(len(os.listdir(mount)))).mkdir()
            populate(directory, posix=False)
    t.persists(disk, t.mount(disk, "rw"))


@test
def reads_see_what_waits_in_packets(t):
    drive, _ = formatted_by_mkudffs(t, "cd-rw")
    mount = t.mount(drive, "rw")
    model = bytearray(noise(400_000 // BLOCK * BLOCK))
    write_and_sync(mount / "file", model)
    for index, (block, count) in enumerate([(3, 1), (31, 2), (60, 70), (5, 1)]):
        model[block * BLOCK : (block + count) * BLOCK] = data = noise(count * BLOCK, index)
        syscalls.write_direct(mount / "file", block * BLOCK, data)
        equal(syscalls.read_direct(mount / "file", 0, len(model)), model)
    equal(read(mount / "file"), model)
    # No descriptor has to change for an overwrite, yet the data must not wait for ever.
    offset = first_sector(mount / "file") * BLOCK
    eventually(lambda: read(drive.flat().path)[offset:].startswith(model), "the data arriving")


@test
def direct_writes_of_parts_of_blocks(t):
    t.beyond_udf()
    disk, mount = t.fresh("-m cdrw")
    model = bytearray(noise(200_000))
    write_and_sync(mount / "file", model)
    mount.unmount()
    mount = t.mount(disk, "rw")
    for offset, length in (512, 512), (65024, 1024), (70144, 8704):
        model[offset : offset + length] = noise(length, offset)
        syscalls.write_direct(mount / "file", offset, noise(length, offset))
    equal(syscalls.read_direct(mount / "file", 1536, 100_352), model[1536:101_888])
    equal(t.persists(disk, mount)["./file"]["content"], model)


@cases({"cd-rw": ("cd-rw", 32), "dvd-rw": ("dvd-rw", 16)}, rare=["cd-rw"])
def a_hundred_defects_during_a_copy(t, case):
    profile, packet = case
    drive, blank = formatted_by_mkudffs(t, profile, f"--sparspace={160 * packet}", 768 * packet)
    [partition], [spare], tables = (
        starts(blank, what) for what in ("partition", "spare packets", "sparing table")
    )
    source, mount = t.directory(), t.mount(drive, "rw")
    for group in range(8):
        (source / str(group)).mkdir()
        for index in range(24):
            data = noise(index * packet * 300, group)
            (source / f"{group}/a file with a long name, {index}").write_bytes(data)

    kinds, worn = ("immediate", "deferred", "silent"), set()

    def wear_out(sector):
        worn.add(sector // packet)
        drive.wear_out([sector], kinds[len(worn) % 3])

    # The bitmap starts the partition. An inode number is the sector of the entry.
    for sector in partition, os.stat(mount).st_ino, spare + 2 * packet, tables[0]:
        wear_out(sector)
    for group in map(str, range(8)):
        (mount / group).mkdir()
        wear_out(os.stat(mount / group).st_ino)
        run("cp", "-a", f"{source}/{group}/.", mount / group)
        syscalls.syncfs(mount)
        if group == "0":
            # The rest of the copy goes over these.
            ahead = max(first_sector(path) for path in (mount / "0").glob("*, 2?")) + 8 * packet
            for index in range(100):
                wear_out(ahead + 2 * index * packet)
    used, left = spares(drive)
    t.note(f"{len(worn)} defects, {used} spares used")
    assert used >= 100, f"only {used} of the defects were met"

    same_tree(snapshot(mount, EXTRACTED), snapshot(source, EXTRACTED))
    assert "emergency_ro" not in mount.options
    flat = both_drivers_read(t, drive, mount)
    same_tree(t.snapshot(flat, driver="udf"), snapshot(source, EXTRACTED))
    equal(starts(flat, "sparing table"), tables[1:], "the tables that the map lists")
    figures = info(flat)["partitions"][0]
    equal((figures["spares_used"], figures["spares_left"]), (used, left), "udfrsctl's figures")


@test
def when_spares_run_out(t):
    drive, _ = formatted_by_mkudffs(t, "cd-rw", "--sparspace=128")
    mount = t.mount(drive, "rw")
    populate(mount)
    write_and_sync(mount / "last", noise(600_000))
    syscalls.syncfs(mount)
    tree = snapshot(mount, EXTRACTED)
    equal(spares(drive), (0, 4))
    drive.wear_out(range(first_sector(mount / "last") + 352, 7000, 64), "deferred")
    with fails(errno.EIO):
        write_and_sync(mount / "doomed", noise(2 << 20))
    equal(spares(drive), (4, 0))
    assert "emergency_ro" in mount.options
    with fails(errno.EROFS):
        (mount / "more").touch()
    assert any("no spare" in line for line in t.driver_log()), t.driver_log()
    mount.unmount()
    drive.reinsert()
    for after in t.snapshot(drive), t.snapshot(drive.flat(), driver="udf"):
        after.pop("./doomed", None)
        same_tree(after, tree)
    t.mount(drive, "rw")


@cases(["integrity sequence", "partition"])
def a_lost_packet_of_bookkeeping_loses_no_file(t, what):
    """As a cut inside the packet leaves it. The partition starts with its bitmap."""
    drive, blank = formatted_by_mkudffs(t, "cd-rw")
    with t.mount(drive, "rw") as mount:
        populate(mount, posix=False)
        tree = snapshot(mount, EXTRACTED)
    drive.scratch(starts(blank, what)[0], 32)
    drive.reinsert()
    drive.disc.damaged = True
    drive.reset_counters()
    t.refused(drive, "rw", errno.EACCES)
    same_tree(t.snapshot(drive), tree)
    equal(drive.counters.sectors_written, 0, "sectors written")


@test
def an_unreadable_packet_harms_only_its_own_files(t):
    t.beyond_udf()
    drive, _ = formatted_by_mkudffs(t, "cd-rw", sectors=2048)
    with t.mount(drive, "rw") as mount:
        for index in range(40):
            (mount / f"old{index}").write_bytes(noise(9000, index))
        syscalls.syncfs(mount)
        lost = first_sector(mount / "old20") + 2
        packet = [p for p in mount.path.iterdir() if first_sector(p) // 32 == lost // 32]
        gone = next(path.name for path in packet if path.name != "old20")
    drive.scratch(lost, 1)
    drive.reinsert()
    drive.disc.damaged = True
    with t.mount(drive, "rw") as mount:
        os.unlink(mount / gone)
        (mount / "other").write_bytes(noise(5000))
        with fails(errno.EIO):
            write_and_sync(mount / "old20", noise(4096))
        for size in 200_000, 5000:
            with fails(errno.ENOSPC):
                for index in range(1000):
                    with open(mount / f"{size}.{index}", "wb", buffering=0) as file:
                        file.write(noise(size))
            os.sync()
        assert "emergency_ro" not in mount.options
        assert mount.free < 64, mount.free
    with t.mount(drive) as mount:
        equal(read(mount / "other"), noise(5000))
        equal(read(mount / "200000.0"), noise(200_000))
        with fails(errno.EIO):
            read(mount / "old20")


@cases({"default": ("rw", 1), "noverify": ("rw,noverify", 0)})
def verification_finds_a_silent_defect(t, case):
    options, moved = case
    drive, _ = formatted_by_mkudffs(t, "dvd+rw")
    mount = t.mount(drive, options)
    equal("noverify" in mount.options, not moved, "the option shown")
    write_and_sync(mount / "file", noise(1 << 20))
    drive.wear_out([first_sector(mount / "file")], "silent")
    write_and_sync(mount / "file", noise(1 << 20, 1))
    equal(spares(drive)[0], moved, "spares used")
    mount.remount("verify")
    write_and_sync(mount / "file", noise(1 << 20, 2))
    equal(spares(drive)[0], 1, "spares used")
    both_drivers_read(t, drive, mount)


@cases({"sparable": "-m cdrw", "metadata": "-m cdrw -r 2.50"})
def a_block_device_that_fails_writes(t, options):
    t.beyond_udf()
    load_module("dm-flakey")
    disk = t.mkfs(options)
    [partition], device = starts(disk, "partition"), t.mapped(disk)
    mount = t.mount(device, "rw")
    write_and_sync(mount / "old", noise(600_000))
    old = first_sector(mount / "old")
    bad = {partition, old + 40, *range(old + 400, old + 800, 64)}
    bad.update(starts(disk, "metadata file"))
    device.switch(device.table([(sector * BLOCK, BLOCK) for sector in bad], FAIL_WRITES))
    # A flush goes to every target, and dm-flakey would fail it.
    queue = pathlib.Path("/sys/block", os.path.basename(device.node), "queue")
    (queue / "write_cache").write_text("write through")
    write_and_sync(mount / "old", noise(100_000, 1))
    write_and_sync(mount / "new", noise(2 << 20))
    populate(mount)
    assert spares(device)[0] >= 8, spares(device)
    t.persists(device, mount)


@test
def free_blocks_that_fail_reads_and_writes(t):
    t.beyond_udf()
    disk = t.mkudffs("-m dvdrw")
    [partition], device = starts(disk, "partition"), t.mapped(disk)
    device.switch(device.table([((partition + 400) * BLOCK, 128 * BLOCK)]))
    mount = t.mount(device, "rw")
    for index in range(40):
        write_and_sync(mount / str(index), noise(20_000, index))
    equal(spares(device)[0], 8, "spares used")
    t.persists(device, mount)


@test
def a_failing_device_uses_up_no_spares(t):
    t.beyond_udf()
    device = t.mapped(t.mkudffs("-m cdrw"))
    mount = t.mount(device, "rw,errors=continue")
    with opened(mount / "file", CREATE) as fd:
        os.write(fd, noise(300_000))
        device.fail_writes()
        with fails(errno.EIO):
            os.fsync(fd)
        device.heal()
        os.fsync(fd)
    equal(spares(device)[0], 0, "spares used")
    equal(t.persists(device, mount)["./file"]["content"], noise(300_000))


@test
def a_damaged_table_is_written_again(t):
    t.beyond_udf()
    disk, mount = t.fresh("-m cdrw")
    write_and_sync(mount / "file", noise(200_000))
    home = first_sector(mount / "file")
    relocate(mount, home)
    mount.unmount()
    for sector in home, starts(disk, "sparing table")[0]:
        disk.image.write(sector * BLOCK, bytes(BLOCK))
    written = disk.sectors_changed()
    equal(t.snapshot(disk)["./file"]["content"], noise(200_000))
    equal(disk.sectors_changed(), written, "sectors written")
    t.mount(disk, "rw").unmount()
    t.fsck(disk)


@test
def packets_are_moved_on_request(t):
    t.beyond_udf()
    disk, mount = t.fresh("-m cdrw --sparspace=64")
    [spare] = starts(disk, "spare packets")
    write_and_sync(mount / "file", noise(600_000))
    home = first_sector(mount / "file")
    for _ in range(2):
        equal(relocate(mount, home + 5), spare + 5)
    equal(first_sector(mount / "file"), spare, "the place that FIEMAP gives")
    equal(relocate(mount, home + 64), spare + 32)
    for sector, code in (home + 96, errno.ENOSPC), (256, errno.EINVAL), (-1, errno.EINVAL):
        with fails(code):
            relocate(mount, sector)
    disk.image.write(home * BLOCK, bytes(32 * BLOCK))
    equal(t.persists(disk, mount)["./file"]["content"], noise(600_000))
    with t.mount(disk, "rw", "udf") as mount:
        equal(relocate(mount, home + 5), spare + 5, "udf's answer")


@test
def a_plain_volume_has_no_spares(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    directory = pathlib.Path("/sys/fs/udfrs") / os.path.basename(disk.node)
    equal(list(directory.glob("spares_*")), [])
    with fails(errno.EOPNOTSUPP):
        relocate(mount, 600)
    assert directory.is_dir()
    mount.unmount()
    assert not directory.exists()
