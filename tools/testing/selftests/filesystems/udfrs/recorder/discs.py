# SPDX-License-Identifier: GPL-2.0
"""The life of a disc in a recorder: formatting, writing, sessions, history and accidents."""

import errno
import json
import os
import subprocess
import time

from harness.checks import equal, eventually, fails
from harness.programs import run
from harness.recorder import (
    AWKWARD,
    LONG_WRITE,
    SYNCHRONIZE_CACHE,
    WRITE,
    WRITE_ERROR,
    WRITE_ONCE,
)
from harness.runner import cases, test
from harness.syscalls import call, opened
from harness.trees import COPIED, noise, populate, same_tree, snapshot

# Room for three sessions on any disc.
SECTORS = 65536
SYNC_FILE_RANGE_WRITE_AND_WAIT = 7


def formatted(t, profile, options="", sectors=SECTORS, **habits):
    t.beyond_udf()
    blank = {} if profile in WRITE_ONCE else {"formatted": False}
    drive = t.drive(t.disc(profile, sectors, **blank), **AWKWARD | habits)
    run("mkfs.udfrs", *options.split(), drive.node)
    drive.disc.strict = True
    return drive


def ctl(*arguments):
    return json.loads(run("udfrsctl", *arguments, "--json", stderr=subprocess.DEVNULL))


def save(path, data):
    with opened(path, os.O_WRONLY | os.O_CREAT) as fd:
        while data:
            data = data[os.write(fd, data) :]
        os.fsync(fd)


def add(t, drive, name, options="record"):
    """Adds a directory with two files in a mount of its own, and returns the whole tree."""
    with t.mount(drive, options) as mount:
        (mount / name).mkdir()
        (mount / name / "small").write_text(name)
        (mount / name / "large").write_bytes(noise(200_001, name))
        return snapshot(mount, COPIED)


def holds(t, drive, tree):
    """Ejects and loads the disc. Then both drivers must show `tree`, and fsck no fault."""
    drive.reinsert()
    for driver in "udf", "udfrs":
        same_tree(t.snapshot(drive, driver=driver), tree)
    run("fsck.udfrs", "-n", *["--strict"] * drive.disc.strict, drive.node)


def falls_back(t, drive, options, cause):
    """Expects a refusal that names `cause`, after which mount(8) mounts read-only."""
    said = t.refused(drive.node, options, errno.EROFS if "cannot record" in cause else errno.EACCES)
    assert cause in said, said
    target = t.directory()
    run("mount", "-t", "udfrs", "-o", options, drive.node, target)
    flags = os.statvfs(target).f_flag
    run("umount", target)
    assert flags & os.ST_RDONLY, "mount(8) has made it writable"


@cases(WRITE_ONCE, rare=("dvd+r", "dvd+r-dl", "bd-r"))
def from_blank_to_finalised(t, profile):
    temperament = {"cd-r": "old", "dvd+r": "plain"}.get(profile, "awkward")
    drive = formatted(t, profile, temperament=temperament)
    holds(t, drive, {".": {}})
    with t.mount(drive, "record") as mount:
        populate(mount)
        assert not drive.press_eject(), "the door is not locked"
        tree = snapshot(mount, COPIED)
    assert drive.press_eject(), "the door stays locked"
    holds(t, drive, tree)

    tree = add(t, drive, "second")
    holds(t, drive, tree)
    for _ in range(2):
        run("udfrsctl", "close", drive.node)
        equal((drive.status.closed_sessions, drive.status.finalised), (1, False))
    holds(t, drive, tree)

    tree = add(t, drive, "third")
    holds(t, drive, tree)
    last = ctl("close", "--final", drive.node)["last_block"]
    equal((drive.status.closed_sessions, drive.status.finalised), (2, True))
    holds(t, drive, tree)
    falls_back(t, drive, "record", "finalised")

    sessions = [(one["start"], one["last_block"]) for one in ctl("info", drive.node)["sessions"]]
    equal(sessions, [(track.start, track.last_recorded) for track in drive.status.tracks])
    equal(sessions[-1][1], last, "last block")
    same_tree(t.snapshot(drive.flat()), tree)
    holds(t, t.drive(drive.remove(), "reader"), tree)


@cases(("cd-r", "bd-r"), rare=("bd-r",))
def finalising_after_closing(t, profile):
    drive = formatted(t, profile)
    tree = add(t, drive, "only")
    run("udfrsctl", "close", drive.node)
    run("udfrsctl", "close", "--final", drive.node)
    assert drive.status.finalised
    holds(t, drive, tree)
    assert "finalised" in run("udfrsctl", "close", drive.node, status=(1,))


@cases(("1.50", "2.01", "2.50"), rare=("1.50", "2.01"))
def mkudffs_volumes_take_more(t, revision):
    t.beyond_udf()
    profile = {"1.50": "cd-r", "2.01": "dvd-r", "2.50": "bd-r"}[revision]
    image = t.path()
    medium = profile.replace("-", "")
    run("mkudffs", "--new-file", "-m", medium, "-r", revision, image, SECTORS)
    drive = t.drive(t.disc(profile, SECTORS, image=image))
    holds(t, drive, add(t, drive, "first"))
    run("udfrsctl", "close", drive.node)
    holds(t, drive, add(t, drive, "second"))


@test
def closing_an_image(t):
    t.beyond_udf()
    disk = t.mkfs("-m dvd+r")
    os.truncate(disk.path, 8 << 20)
    tree = add(t, disk, "first")
    disk.detach()
    last = ctl("close", disk.path)["last_block"]
    equal(os.path.getsize(disk.path), 8 << 20, "size")
    equal(ctl("close", "--final", disk.path)["last_block"], last, "last block")
    equal(os.path.getsize(disk.path), (last + 1) * 2048, "size")
    burnt = t.disc("dvd+r", image=disk.path, finalise=True)
    holds(t, t.drive(burnt, "reader"), tree)


@cases((8, 50), rare=("50",))
def each_generation_mounts(t, count):
    drive = formatted(t, "dvd+r")
    with t.mount(drive) as mount:
        trees = [snapshot(mount, COPIED)]
    for first, last in (2, count // 2), (count // 2 + 1, count):
        with t.mount(drive, "record") as mount:
            for number in range(first, last + 1):
                (mount / str(number - 3)).unlink(missing_ok=True)
                (mount / "changing").write_text(str(number))
                (mount / str(number)).write_bytes(noise(number * 100))
                os.sync()
                trees.append(snapshot(mount, COPIED))
        run("udfrsctl", "close", drive.node)

    history = ctl("history", drive.node)
    equal([one["generation"] for one in history], list(range(count, 0, -1)), "generations")
    equal([one["files"] for one in history], [len(tree) - 1 for tree in trees[::-1]], "files")
    equal(len(run("udfrsctl", "history", drive.flat().path).splitlines()), count + 1, "lines")
    for number, tree in enumerate(trees, 1):
        same_tree(t.snapshot(drive, f"ro,generation={number}"), tree)
    t.refused(drive, f"ro,generation={count + 1}", errno.EINVAL)


@cases(("cd-r", "dvd+r"), rare=("cd-r",))
def nothing_is_recorded_unasked(t, profile):
    drive = formatted(t, profile)
    add(t, drive, "first")
    run("udfrsctl", "close", drive.node)
    drive.reinsert()
    drive.reset_counters()
    before = drive.status.tracks

    falls_back(t, drive, "rw", "record")
    drive.reset_counters()
    t.snapshot(drive, "ro,record")
    for command in "info", "history", "ls":
        run("udfrsctl", command, drive.node)
    run("fsck.udfrs", "-y", drive.node)
    mode_select = 0x55
    equal(drive.counters.commands.keys() & {mode_select, SYNCHRONIZE_CACHE}, set(), "commands")

    with t.mount(drive, "record,strictatime") as mount:
        snapshot(mount)
        os.sync()
        assert "in use" in run("udfrsctl", "close", "--final", drive.node, status=(1,))
    run("udfrsctl", "label", drive.node, "Another", status=(1,))
    assert "not blank" in run("mkfs.udfrs", "--force", drive.node, status=(1,))
    equal(drive.counters.sectors_written, 0, "sectors written")
    equal(drive.status.tracks, before, "tracks")


@test
def a_drive_that_must_not_write(t):
    drive = formatted(t, "dvd+r")
    run("udfrsctl", "close", drive.node)
    run("blockdev", "--setro", drive.node)
    try:
        falls_back(t, drive, "record", "cannot record")
        run("udfrsctl", "close", "--final", drive.node, status=(1,))
    finally:
        run("blockdev", "--setrw", drive.node)
    assert not drive.status.finalised
    falls_back(t, t.drive(drive.remove(), "reader"), "record", "cannot record")


@test
def remounting(t):
    drive = formatted(t, "dvd-r")
    with t.mount(drive) as mount:
        t.refused(drive, "record", errno.EBUSY)
        with fails(errno.EACCES):
            mount.remount("rw")
        for name in "first", "second":
            mount.remount("rw,record")
            (mount / name).write_bytes(noise(50_000, name))
            mount.remount("ro")
            equal(drive.status.cached, 0, "sectors in the drive's cache")
        tree = snapshot(mount, COPIED)
    holds(t, drive, tree)


@test
def a_blank_disc_is_named(t):
    t.beyond_udf()
    drive = t.drive("dvd+r")
    assert "blank" in t.refused(drive.node, "ro", errno.EINVAL)
    assert "blank" in run("fsck.udfrs", "-n", drive.node, status=(8,))
    assert "Nothing was written" in run("mkfs.udfrs", "-n", drive.node)
    equal(drive.counters.sectors_written, 0, "sectors written")


@test
def a_busy_drive_is_waited_for(t):
    drive = formatted(t, "dvd+r")
    drive.reset_counters()
    for command in WRITE, SYNCHRONIZE_CACHE:
        drive.fail(LONG_WRITE, command, times=20)
    tree = add(t, drive, "first")
    assert min(drive.counters.commands[c] for c in (WRITE, SYNCHRONIZE_CACHE)) > 20
    holds(t, drive, tree)


def goes_on(t, drive, tree):
    """Expects the disc to hold `tree` after an accident, and to take more."""
    same_tree(t.snapshot(drive), tree)
    drive.disc.strict = False
    holds(t, drive, add(t, drive, "later"))


@cases(
    {
        "cd-r/immediate": ("cd-r", "immediate"),
        "dvd-r/deferred": ("dvd-r", "deferred"),
        "bd-r/deferred": ("bd-r", "deferred"),
    },
    rare=("dvd-r/deferred",),
)
def a_failed_write_is_reported(t, case):
    profile, defect = case
    drive = formatted(t, profile)
    tree = add(t, drive, "first")
    drive.wear_out([drive.status.next_writable + 100], defect)
    with t.mount(drive, "record") as mount:
        with fails(errno.EIO):
            save(mount / "lost", noise(600_000))
        with fails(errno.EROFS, errno.EIO):
            save(mount / "next", b"refused")
    assert any("write" in line and "block" in line for line in t.driver_log()), t.driver_log()
    goes_on(t, drive, tree)


@test
def a_reader_cannot_swallow_the_report_of_a_failed_write(t):
    drive = formatted(t, "dvd+r", cache=16)
    tree = add(t, drive, "first")
    drive.reinsert()
    start = drive.status.next_writable
    with t.mount(drive, "record") as mount, opened(mount / "lost", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, noise(1_500_000))
        call("sync_file_range", fd, 0, 0, SYNC_FILE_RANGE_WRITE_AND_WAIT)
        eventually(lambda: drive.status.next_writable > start, "the first batch")
        # The first command that the reader causes brings the news.
        drive.fail(WRITE_ERROR, deferred=True)
        drive.scratch(start + 16, 16)
        equal((mount / "first/large").read_bytes(), tree["./first/large"]["content"])
        with fails(errno.EIO):
            os.fsync(fd)
    drive.disc.damaged = True


@cases(
    {"cd-r": ("cd-r", "packet"), "dvd+r": ("dvd+r", "packet"), "no-address": ("dvd-r", "track")},
    rare=("dvd+r",),
)
def the_power_fails(t, case):
    profile, tear = case
    drive = formatted(t, profile)
    add(t, drive, "first")
    drive.keep_history()
    with t.mount(drive, "record") as mount:
        save(mount / "kept", noise(100_000))
        tree, promised = snapshot(mount, COPIED), drive.cut_point
        save(mount / "lost", noise(600_000))
    survivor = drive.disc_at(promised + 1, tear)
    drive.insert(survivor)
    if tear == "track":
        falls_back(t, drive, "record", "damaged")
        same_tree(t.snapshot(drive), tree)
    else:
        goes_on(t, drive, tree)


@cases(("cd-r", "dvd-r", "bd-r"), rare=("dvd-r", "bd-r"))
def a_full_disc_can_be_closed(t, profile):
    drive = formatted(t, profile, sectors=2048)
    with t.mount(drive, "record") as mount:
        refused = []
        for size in 300_000, 3000:
            with fails(errno.ENOSPC):
                for number in range(100):
                    save(mount / f"{size}-{number}", noise(size, number))
            refused.append(f"./{size}-{number}")
        tree = snapshot(mount, COPIED)
    # The VFS sets the time before a write is refused, and there is no room left to record it.
    for name in tree.keys() & refused:
        del tree[name]["mtime"]
    assert drive.status.tracks[0].free < 500, "much is left unused"
    run("udfrsctl", "close", "--final", drive.node)
    assert drive.status.finalised
    holds(t, drive, tree)


@cases(("dvd+rw", "dvd-ram", "cd-mrw"), rare=("dvd-ram",))
def format_write_and_reread(t, profile):
    options = "-m mrw" if profile == "cd-mrw" else ""
    drive = formatted(t, profile, options, 16384, format_speed=1)
    with t.mount(drive, "rw") as mount:
        populate(mount)
        tree = snapshot(mount, COPIED)
    assert drive.press_eject(), "the disc cannot be ejected"
    holds(t, drive, tree)
    run("udfrsctl", "label", drive.node, "Another")
    holds(t, drive, add(t, drive, "second", "rw"))
    equal(ctl("label", drive.node)["label"], "Another")
    assert "--force" in run("mkfs.udfrs", drive.node, status=(1,))


@test
def a_certified_disc_avoids_its_bad_packets(t):
    t.beyond_udf()
    drive = t.drive(t.disc("cd-rw", 4096))
    drive.wear_out([1312, 1500, 1600], "silent")
    made = json.loads(run("mkfs.udfrs", "--certify", "--json", drive.node))
    equal(made["bad_blocks"], 96, "bad blocks")
    drive.disc.strict = True
    drive.reset_counters()
    with t.mount(drive, "rw,noverify") as mount:
        (mount / "file").write_bytes(noise(2_000_000))
        tree = snapshot(mount, COPIED)
    equal(drive.counters.packet_writes.keys() & {1312, 1472, 1600}, set(), "bad packets written")
    holds(t, drive, tree)


@cases(["dvd-ram"], rare=["dvd-ram"])
def an_idle_disc_is_closed_late(t, profile):
    drive = formatted(t, profile, sectors=4096)

    def state():
        return ctl("info", drive.flat().path)["state"]

    save(t.mount(drive, "rw") / "file", b"data")
    time.sleep(60)
    equal(state(), "open")
    eventually(lambda: time.sleep(10) or state() == "closed", "closing", 180)
