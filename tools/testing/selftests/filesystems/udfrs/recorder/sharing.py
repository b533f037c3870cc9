# SPDX-License-Identifier: GPL-2.0
"""Writing a disc while the drive has other users: readers, other programs and udev."""

import contextlib
import errno
import os
import pathlib
import threading

from harness import syscalls, udev
from harness.checks import equal, eventually, fails
from harness.programs import run
from harness.recorder import AWKWARD, PROFILES, WRITE, WRITE_ONCE
from harness.runner import cases, test
from harness.syscalls import call, opened
from harness.trees import noise, read

BLOCK = 2048
CREATE = os.O_WRONLY | os.O_CREAT
SYNC_FILE_RANGE_WRITE_AND_WAIT = 7
# The driver gives a write-once disc 512 sectors at a time.
BATCH = 512
MKFS_OPTIONS = {"cd-mrw": ["-m", "mrw"], "bd-r-pow": ["-m", "bdr-pow"]}


def formatted(t, profile, **settings):
    """The drive has no spares of its own, which would hide the defects."""
    t.beyond_udf()
    drive = t.drive(t.disc(profile, 32768, spares=0), **AWKWARD, **settings)
    run("mkfs.udfrs", *MKFS_OPTIONS.get(profile, ()), drive.node)
    drive.reinsert()
    return drive


def save(path, data):
    with opened(path, CREATE) as fd:
        equal(os.write(fd, data), len(data), "bytes written")
        os.fsync(fd)


def start_recording(drive, fd, data):
    """Has the drive get the first batch of `data`, and the rest wait."""
    start = drive.status.next_writable
    os.write(fd, data)
    call("sync_file_range", fd, 0, 0, SYNC_FILE_RANGE_WRITE_AND_WAIT)
    eventually(lambda: drive.status.next_writable > start, "the first batch")


def holds(t, drive, files):
    drive.reinsert()
    with t.mount(drive) as mount:
        for name, data in files.items():
            equal(read(mount / name), data, name)


@cases(("dvd-r", "dvd+r", "bd-r-pow"), rare=("dvd+r", "bd-r-pow"))
def reads_during_a_copy(t, profile):
    drive, part = formatted(t, profile), noise(1_500_000)
    with t.mount(drive, "record") as mount:
        (mount / "directory").mkdir()
        (mount / "directory/file").touch()
        save(mount / "old", noise(300_000))
    with t.mount(drive, "record") as mount, opened(mount / "new", CREATE) as fd:
        drive.reset_counters()
        start_recording(drive, fd, part)
        os.fsync(fd)
        if profile in WRITE_ONCE:
            equal(drive.counters.sectors_read, 0, "sectors read back without cause")
        old = os.stat(mount / "old")
        start_recording(drive, fd, part)
        equal(read(mount / "old"), noise(old.st_size))
        start_recording(drive, fd, part)
        equal(os.listdir(mount / "directory"), ["file"])
        os.write(fd, part)
        os.fsync(fd)
    holds(t, drive, {"new": part * 4})


@test
def another_program_gets_the_report_of_a_failed_write(t):
    """The last ECC block of a batch fails, so the drive takes the next where it is expected."""
    drive = formatted(t, "dvd+r")
    drive.wear_out([drive.status.next_writable + BATCH - 1], "deferred")
    with t.mount(drive, "record") as mount, opened(mount / "lost", CREATE) as fd:
        start_recording(drive, fd, noise(1_500_000))
        run("sg_sync", drive.node, status=(3,))
        with fails(errno.EIO):
            os.fsync(fd)
    log = "\n".join(t.driver_log())
    equal(log.count("UDFRS RECORDER, firmware 1.00"), 1, "mentions of the drive")
    assert "an earlier write failed" in log and "READ, sense 3/11/00" in log, log
    drive.disc.damaged = True


@cases(("cd-r", "cd-rw"), rare=("cd-rw",))
def another_program_gets_the_news_of_a_reset(t, profile):
    drive = formatted(t, profile, without=["resets-quietly"])
    if profile in WRITE_ONCE:
        run("udfrsctl", "close", drive.node)
    [generic] = pathlib.Path("/sys/block", os.path.basename(drive.node)).glob("device/*/sg*")
    with t.mount(drive, "record") as mount:
        os.listdir(mount)
        drive.request("cut-power", survivors=0, tear="none", remove=False)
        run("sg_raw", f"/dev/{generic.name}", *"000000", status=(6,))
        for name in "first", "second":
            save(mount / name, name.encode())
        assert drive.status.locked, "the door stays unlocked"
    holds(t, drive, {"first": b"first", "second": b"second"})


@test
def a_disc_that_is_announced_after_its_format_stays_the_same(t):
    """A remount suspends the background format, and the next one resumes it."""
    drive, files = formatted(t, "dvd+rw"), {"first": noise(100_000), "second": noise(9000)}
    with t.mount(drive, "rw") as mount:
        for name, data in files.items():
            mount.remount("rw")
            save(mount / name, data)
            mount.remount("ro")
            pathlib.Path("/proc/sys/vm/drop_caches").write_text("1")
            equal(read(mount / name), data, name)
    holds(t, drive, files)


@test
def a_tool_quotes_the_drive(t):
    t.beyond_udf()
    drive = t.drive("dvd+r")
    drive.fail((5, 0x30, 5), WRITE)
    said = run("mkfs.udfrs", drive.node, status=(1,))
    assert "(block 0): WRITE, sense 5/30/05" in said, said
    equal(said.count("UDFRS RECORDER, firmware 1.00"), 1, "mentions of the drive")


@contextlib.contextmanager
def pestered(drive):
    """Runs blkid and sg_turs and presses the eject button, each again and again."""
    stop, rounds = threading.Event(), [0, 0]

    def repeat(index, work):
        while not stop.is_set():
            work()
            rounds[index] += 1

    def probe():
        drive.press_eject()
        run("blkid", "-p", drive.node, status=range(256))

    def poll():
        run("sg_turs", "--number=50", "--delay=5", drive.node, status=range(256))

    threads = [threading.Thread(target=repeat, args=job) for job in enumerate((probe, poll))]
    for thread in threads:
        thread.start()
    try:
        eventually(lambda: all(rounds), "the other programs")
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    # Opening the drive delivers the last request while the disc is still mounted.
    drive.notice()
    udev.settle()


@cases(PROFILES, rare=set(PROFILES) - {"dvd+r", "cd-rw"})
def copies_beside_udev(t, profile):
    drive, files, failure = formatted(t, profile, cache=64), {"0": noise(50_000)}, None
    with udev.running(), t.mount(drive, "record,noverify") as mount:
        save(mount / "0", files["0"])
        with pestered(drive):
            try:
                for name in "123":
                    save(mount / name, noise(1_200_000, name))
                    files[name] = noise(1_200_000, name)
                    extent = syscalls.fiemap(mount / name)[-1]
                    end = (extent.physical + extent.length) // BLOCK
                    drive.wear_out([end + 300, end + 540], "deferred")
            except OSError as error:
                failure = error
        assert not drive.status.tray_open, "the disc has been ejected"
        if profile in ("cd-rw", "dvd-rw", "dvd+rw"):
            equal(failure, None, "error")
            assert any("spare" in line for line in t.driver_log()), "no defect was met"
        else:
            assert failure and failure.errno in (errno.EIO, errno.EROFS), failure
            # Where a read costs a link, blkid can fail a write before any defect does.
            assert len(files) > 1 or profile in ("cd-r", "dvd-r", "dvd-r-dl"), failure
            # The write after a failed one comes at an address that the drive does not expect.
            drive.refused()
            drive.disc.damaged = True
    t.note(f"{len(files)} files were synchronised")
    holds(t, drive, files)
