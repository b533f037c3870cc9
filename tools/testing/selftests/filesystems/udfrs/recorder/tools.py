# SPDX-License-Identifier: GPL-2.0
"""The installed tools on a drive: what needs the kernel, a terminal or a burning program."""

import json
import os
import pty
import re
import subprocess

from harness.checks import equal, eventually
from harness.programs import locate, run
from harness.recorder import WRITE, Drive
from harness.runner import cases, test
from harness.syscalls import call, opened
from harness.trees import noise, read

SECTORS = 65536
SYNC_FILE_RANGE_WRITE_AND_WAIT = 7


def blank(t, profile, **settings):
    t.beyond_udf()
    return t.drive(t.disc(profile, SECTORS), **settings)


def on_terminal(*command, typed=b""):
    """Returns the exit status of a program that has a terminal, and all that it showed."""
    ours, theirs = pty.openpty()
    program = subprocess.Popen(
        [locate(command[0]), *command[1:]], stdin=theirs, stdout=theirs, stderr=theirs
    )
    os.close(theirs)
    os.write(ours, typed)
    shown = b""
    with open(ours, "rb", 0) as terminal:
        try:
            while part := terminal.read(4096):
                shown += part
        except OSError:
            pass
    return program.wait(), shown.decode()


@test
def a_drive_that_has_never_had_a_disc(t):
    t.beyond_udf()
    Drive.idle.insert(0, Drive("writer"))
    node = t.drive().node
    for command, status in ("udfrsctl info", 1), ("mkfs.udfrs -n", 1), ("fsck.udfrs -n", 8):
        assert "no disc" in run(*command.split(), node, status=(status,))


@test
def a_dvd_rw_as_growisofs_leaves_it(t):
    drive, image = blank(t, "dvd-rw", temperament="plain"), t.path()
    image.write_bytes(noise(640 * 2048))
    run("dvd+rw-format", "-force", drive.node)
    output = run("growisofs", "-Z", f"{drive.node}={image}")
    assert ":-" not in output, output
    equal(drive.status.capacity, 640)

    assert "--force" in run("mkfs.udfrs", drive.node, status=(1,))
    equal(json.loads(run("mkfs.udfrs", "--force", "--json", drive.node))["blocks"], SECTORS)
    drive.reinsert()
    equal(os.listdir(t.mount(drive, "ro", "udf")), [])


@test
def a_dvd_r_dl_takes_files_until_it_is_finalised(t):
    drive = blank(t, "dvd-r-dl")
    run("mkfs.udfrs", drive.node)
    for name in "ab":
        with t.mount(drive, "record") as mount:
            (mount / name).write_bytes(noise(100_000, name))
        assert "--final" in run("udfrsctl", "close", drive.node, status=(1,))
    run("udfrsctl", "close", "--final", drive.node)
    assert re.search(
        r"disc: +DVD-R DL\n.*state: +finalised", run("udfrsctl", "info", drive.node), re.S
    )
    mount = t.mount(t.drive(drive.remove(), "reader"), "ro", "udf")
    equal([read(mount / name) for name in "ab"], [noise(100_000, name) for name in "ab"])


@cases(("dvd-r", "cd-r"), rare=("cd-r",))
def a_disc_goes_on_after_a_damaged_track(t, profile):
    drive = blank(t, profile, temperament="plain")
    run("mkfs.udfrs", drive.node)
    with t.mount(drive, "record") as mount:
        (mount / "a").write_bytes(noise(100_000, "a"))
    with t.mount(drive, "record") as mount, opened(mount / "lost", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, noise(1_500_000))
        call("sync_file_range", fd, 0, 0, SYNC_FILE_RANGE_WRITE_AND_WAIT)
        eventually(lambda: drive.status.cached > 32, "the first batch")
        disc = drive.cut_power(32, "track")
    drive.insert(disc)
    equal(drive.status.next_writable, None)

    run("udfrsctl", "close", drive.node)
    with t.mount(drive, "record") as mount:
        (mount / "b").write_bytes(noise(100_000, "b"))
    run("udfrsctl", "close", "--final", drive.node)
    mount = t.mount(t.drive(drive.remove(), "reader"), "ro", "udf")
    equal([read(mount / name) for name in "ab"], [noise(100_000, name) for name in "ab"])


@test
def transfers_keep_to_the_adapters_limit(t):
    drive, limit = blank(t, "dvd+r", temperament="plain"), t.path()
    limit.write_text("32\n")
    # The emulated adapter has no such limit, so it is only made to declare one.
    attribute = f"/sys/block/{os.path.basename(drive.node)}/queue/max_hw_sectors_kb"
    run("mount", "--bind", limit, attribute)
    try:
        run("mkfs.udfrs", drive.node)
    finally:
        run("umount", attribute)
    equal(drive.counters.commands[WRITE] * 16, drive.counters.sectors_written)


@test
def a_format_shows_its_progress(t):
    drive = blank(t, "dvd-rw", habits=["reports-progress"], busy_polls=45)
    status, shown = on_terminal("mkfs.udfrs", drive.node)
    equal(status, 0, shown)
    assert re.search(r"formatting: \d+%", shown), shown


@cases(("dvd+r", "cd-rw"), rare=("cd-rw",))
def a_test_drive(t, profile):
    drive = blank(t, profile)
    report = json.loads(run("udfrsctl", "test-drive", "--json", drive.node))
    assert report["passed"], report
    status, shown = on_terminal("udfrsctl", "test-drive", "--write", drive.node, typed=b"no\n")
    equal((status, drive.counters.sectors_written), (1, 0), shown)

    status, shown = on_terminal("udfrsctl", "test-drive", "--write", drive.node, typed=b"yes\n")
    equal(status, 0, shown)
    drive.reinsert()
    with t.mount(drive, "ro", "udf") as mount:
        sizes = [len(read(path)) // 2048 for path in sorted(mount.path.glob("test-*"))]
    equal(sizes, [3, 45, 4403] * 2)

    drive.reset_counters()
    run("udfrsctl", "test-drive", "--write", drive.node, status=(1,))
    equal(drive.counters.sectors_written, 0, "sectors written over data")
