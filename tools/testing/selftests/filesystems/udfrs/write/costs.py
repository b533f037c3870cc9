# SPDX-License-Identifier: GPL-2.0
"""What operations cost in requests, extents and memory. Times are left to the benchmark."""

import errno
import os
import pathlib

from harness import syscalls
from harness.checks import Skip, equal, fails
from harness.programs import run
from harness.runner import cases, test
from harness.syscalls import opened
from harness.trees import noise, read

FILES = 200
LAYOUTS = {"plain": "-b 2048", "metadata": "-b 2048 -r 2.50"}


def drop_caches():
    pathlib.Path("/proc/sys/vm/drop_caches").write_text("3")


def requests(disk, work):
    """The read requests that `work` causes."""
    before = disk.statistics()[0]
    work()
    return disk.statistics()[0] - before


def small_files(t, options="-b 2048"):
    """Returns a disk, and the contents of its files in the order of their directory."""
    t.beyond_udf()
    disk = t.mkfs(options)
    files = {f"file-{number:03}": noise(5000 + number) for number in range(FILES)}
    with t.mount(disk, "rw") as mount:
        for name, data in files.items():
            (mount / name).write_bytes(data)
    return disk, files


def read_all(mount, files):
    for name, data in files.items():
        equal(read(mount / name), data, name)


@cases(LAYOUTS)
def entries_and_small_files_share_requests(t, options):
    disk, files = small_files(t, options)
    mount = t.mount(disk)
    walking = requests(disk, lambda: [os.stat(mount / name) for name in files])
    reading = requests(disk, lambda: read_all(mount, files))
    assert 0 < walking + reading <= FILES // 4, f"{walking} and {reading} requests"


@test
def files_that_are_read_out_of_order_bring_no_others(t):
    disk, files = small_files(t)
    mount = t.mount(disk)
    for name in files:
        os.stat(mount / name)
    some = dict(list(files.items())[::-4])
    equal(requests(disk, lambda: read_all(mount, some)), len(some), "requests")

    def read_at_random(name):
        with opened(mount / name) as fd:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
            equal(os.read(fd, 8192), files[name], name)

    others = [name for name in files if name not in some][:20]
    equal(requests(disk, lambda: list(map(read_at_random, others))), len(others), "requests")


@test
def a_bad_file_does_not_harm_those_read_before_it(t):
    disk, files = small_files(t)
    unreadable, damaged = "file-020", "file-100"
    with t.mount(disk) as mount:
        sector = syscalls.fiemap(mount / unreadable)[0].physical // 2048
        entry = os.stat(mount / damaged).st_ino
    with opened(disk.path, os.O_RDWR) as fd:
        os.pwrite(fd, b"\xff" * 16, entry * 2048 + 64)
    disk.damaged = True
    device = t.mapped(disk)
    device.fail_reads([sector])
    mount = t.mount(device, "rw")
    read_all(mount, {name: files[name] for name in files if name not in (unreadable, damaged)})
    (mount / "still-writable").touch()
    with fails(errno.EIO):
        read(mount / unreadable)


@test
def indexes_and_maps_of_open_files_are_reclaimed_and_rebuilt(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    (mount / "directory").mkdir()
    for number in range(600):
        os.mknod(mount / f"directory/{number}")
    with (
        opened(mount / "sparse", os.O_RDWR | os.O_CREAT) as file,
        opened(mount / "directory") as fd,
    ):
        for number in range(400):
            os.pwrite(file, b"x", number * 8192)
        os.fsync(file)

        def costs(name):
            """The requests for a name that is missing, and for the end of the last hole."""
            lookup = requests(disk, lambda: equal(os.access(name, os.F_OK, dir_fd=fd), False))
            found = []
            seek = requests(
                disk, lambda: found.append(os.lseek(file, 399 * 8192 - 1, os.SEEK_DATA))
            )
            equal(found, [399 * 8192], "data")
            return lookup != 0, seek != 0

        equal(costs("a"), (False, False), "reads while both are in memory")
        for _ in range(3):
            drop_caches()
        equal(costs("b"), (True, True), "reads after reclaim")
        os.unlink("7", dir_fd=fd)
        os.pwrite(file, b"y", 4096)
    t.persists(disk, mount)


@test
def files_that_grow_together_stay_in_few_extents(t):
    t.beyond_udf()
    disk, mount = t.fresh("-b 2048", 1 << 18)
    chunk, paths = noise(256 << 10), [mount / name for name in "abc"]
    for _ in range(24):
        for path in paths:
            with opened(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
                os.write(fd, chunk)
                os.fsync(fd)
    extents = [len(syscalls.fiemap(path)) for path in paths]
    assert max(extents) <= 4, f"{extents} extents"


def deliver(mount, name):
    with opened(mount / "tmp" / name, os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, noise(5000))
        os.fsync(fd)
    os.rename(mount / "tmp" / name, mount / "to" / name)
    syscalls.fsync(mount / "to")


def move_directory(mount, name):
    os.rename(mount / "from" / f"{name}.d", mount / "to" / f"{name}.d")


def save_with_backup(mount, name):
    os.rename(mount / name, mount / f"{name}~")
    (mount / name).write_bytes(noise(5000))


@cases({"maildir": (deliver, 4), "move": (move_directory, 0), "backup": (save_with_backup, 0)})
def flushes_for_each_step(t, case):
    """A timed commit may come in between, and opening and closing the volume take a few too."""
    t.beyond_udf()
    step, most = case
    disk, mount = t.fresh()
    names = [str(number) for number in range(40)]
    (mount / "tmp").mkdir()
    (mount / "to").mkdir()
    for name in names:
        (mount / "from" / f"{name}.d").mkdir(parents=True)
        (mount / name).write_bytes(b"old")
    syscalls.syncfs(mount)
    before = disk.statistics()[15]
    for name in names:
        step(mount, name)
    syscalls.syncfs(mount)
    flushes = disk.statistics()[15] - before
    assert 0 < flushes <= (most + 0.75) * len(names), f"{flushes} flushes"
    t.persists(disk, mount)


@test
def a_small_cgroup_pays_for_its_files_and_can_reclaim_them(t):
    t.beyond_udf()
    _, mount = t.fresh("-b 2048", 20_000)
    top = pathlib.Path("/sys/fs/cgroup")
    if top.exists() and not os.path.ismount(top):
        syscalls.call("mount", "none", str(top), "cgroup2", 0, None)
    if not (top / "memory.stat").exists():
        raise Skip("the kernel has no memory cgroups")
    (top / "cgroup.subtree_control").write_text("+memory")
    group = top / "udfrs"
    group.mkdir()

    def in_group(script):
        run("sh", "-ec", f"echo $$ > {group}/cgroup.procs; cd {mount.path}; {script}")

    try:
        in_group("seq 1000 | xargs touch; sync -f .")
        facts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        # The VFS's own inodes and dentries are of the other kind.
        assert int(facts["slab_unreclaimable"]) >= 1000 * 700, facts["slab_unreclaimable"]
        (group / "memory.max").write_text("20M")
        in_group("seq 1001 14000 | xargs touch; find . -size +1")
    finally:
        group.rmdir()
    equal(len(os.listdir(mount)), 14_000, "files")
