# SPDX-License-Identifier: GPL-2.0
"""Operations on names and directories."""

import errno
import os
import socket
import stat

from craft.fields import Flag, Form, u16
from craft.nodes import directory, file
from harness import settings, syscalls
from harness.checks import equal, eventually, fails
from harness.programs import load_module
from harness.runner import cases, test
from harness.samples import small_tree
from harness.syscalls import AT_FDCWD, opened
from harness.trees import noise, read


@test
def every_kind_of_node(t):
    disk, mount = t.fresh()
    os.mkdir(mount / "dir", 0o750)
    os.mknod(mount / "dir/file", 0o640)
    os.mkfifo(mount / "fifo")
    os.mknod(mount / "char", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.mknod(mount / "block", stat.S_IFBLK | 0o600, os.makedev(255, 255))
    with socket.socket(socket.AF_UNIX) as endpoint:
        endpoint.bind(str(mount / "socket"))
    os.symlink("dir/file", mount / "link")
    os.link(mount / "dir/file", mount / "hard")
    tree = t.persists(disk, mount)
    equal(
        {name: stat.filemode(facts["mode"]) for name, facts in tree.items()},
        {
            ".": "drwxr-xr-x",
            "./dir": "drwxr-x---",
            "./dir/file": "-rw-r-----",
            "./hard": "-rw-r-----",
            "./fifo": "prw-r--r--",
            "./char": "crw-------",
            "./block": "brw-------",
            "./socket": "srwxr-xr-x",
            "./link": "lrwxrwxrwx",
        },
    )
    equal((tree["./hard"]["nlink"], tree["./block"]["rdev"]), (2, os.makedev(255, 255)))


@test
def refusals(t):
    mount = t.mount(t.craft(small_tree()), "rw")
    os.mkdir(mount / "empty")
    for code, operation, *names in (
        (errno.EEXIST, os.mkdir, "file"),
        (errno.EEXIST, os.link, "file", "dir"),
        (errno.EPERM, os.link, "dir", "new"),
        (errno.ENOTEMPTY, os.rmdir, "dir"),
        (errno.ENOTDIR, os.rmdir, "file"),
        (errno.EISDIR, os.unlink, "dir"),
        (errno.ENOENT, os.unlink, "absent"),
        (errno.ENOTEMPTY, os.rename, "empty", "dir"),
        (errno.EISDIR, os.rename, "file", "empty"),
        (errno.EINVAL, os.rename, "dir", "dir/inside"),
    ):
        with fails(code):
            operation(*(mount / name for name in names))
    with fails(errno.EEXIST):
        syscalls.rename(mount / "file", mount / "dir/big", syscalls.RENAME_NOREPLACE)
    with fails(errno.EINVAL):
        syscalls.rename(mount / "file", mount / "new", syscalls.RENAME_WHITEOUT)


def outline(tree):
    return {name: facts.get("content", facts["nlink"]) for name, facts in tree.items()}


@test
def renames(t):
    disk, mount = t.fresh()
    for name in "a/moved/inner", "b/replaced":
        os.makedirs(mount / name)
    for name in "a/1", "a/2", "b/3":
        (mount / name).write_text(name * 999)
    os.rename(mount / "a/1", mount / f"a/{'long' * 60}")
    syscalls.rename(mount / f"a/{'long' * 60}", mount / "b/1", syscalls.RENAME_NOREPLACE)
    os.rename(mount / "a/2", mount / "b/3")
    os.rename(mount / "a/moved", mount / "b/replaced")
    equal(
        outline(t.persists(disk, mount)),
        {
            ".": 4,
            "./a": 2,
            "./b": 3,
            "./b/1": b"a/1" * 999,
            "./b/3": b"a/2" * 999,
            "./b/replaced": 3,
            "./b/replaced/inner": 2,
        },
    )
    image = disk.image
    equal(image.entry("b/replaced/..").sector, image.entry("b").sector, "the parent entry")


@test
def exchanges(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    for name in "a/dir/in-a", "b/dir/in-b":
        os.makedirs(mount / name)
    for name in "a/1", "a/2", "b/3":
        (mount / name).write_text(name)
    for one, other in ("a/1", "a/2"), ("a/dir", "b/dir"), ("a/dir", "b/3"):
        syscalls.rename(mount / one, mount / other, syscalls.RENAME_EXCHANGE)
    equal(
        outline(t.persists(disk, mount)),
        {
            ".": 4,
            "./a": 2,
            "./a/1": b"a/2",
            "./a/2": b"a/1",
            "./a/dir": b"b/3",
            "./b": 4,
            "./b/3": 3,
            "./b/3/in-b": 2,
            "./b/dir": 3,
            "./b/dir/in-a": 2,
        },
    )


@test
def temporary_files(t):
    disk, mount = t.fresh()
    free = mount.free
    with opened(mount, os.O_TMPFILE | os.O_RDWR) as dropped:
        os.write(dropped, noise(50_000))
        os.fsync(dropped)
        equal((os.listdir(mount), os.fstat(dropped).st_nlink), ([], 0))
    os.sync()
    equal(mount.free, free, "free blocks")
    with opened(mount, os.O_TMPFILE | os.O_RDWR) as kept:
        os.write(kept, noise(50_000))
        follow = 0x400
        syscalls.call("linkat", AT_FDCWD, f"/proc/self/fd/{kept}", AT_FDCWD, mount / "kept", follow)
    equal(outline(t.persists(disk, mount)), {".": 2, "./kept": noise(50_000)})


@test
def open_but_unlinked(t):
    _, mount = t.fresh()
    free = mount.free
    os.mkdir(mount / "dir")
    with opened(mount / "file", os.O_RDWR | os.O_CREAT) as fd, opened(mount / "dir") as removed:
        os.write(fd, noise(100_000))
        os.unlink(mount / "file")
        os.rmdir(mount / "dir")
        os.write(fd, b"more")
        os.fsync(fd)
        (mount / "other").write_bytes(noise(200_000))
        os.sync()
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        equal(os.pread(fd, 200_000, 0), noise(100_000) + b"more")
        with fails(errno.ENOENT):
            os.mkdir("inside", dir_fd=removed)
    os.unlink(mount / "other")
    os.sync()
    eventually(lambda: mount.free == free, "the space coming back")


@test
def stale_handle_of_a_deleted_file(t):
    _, mount = t.fresh()
    (mount / "old").write_bytes(b"old")
    handle = syscalls.file_handle(mount / "old")
    os.unlink(mount / "old")
    for step in lambda: None, os.sync, lambda: (mount / "new").write_bytes(b"new"):
        step()
        with fails(errno.ESTALE):
            syscalls.open_handle(mount, handle)


@cases([512, 4096])
def longest_names(t, block_size):
    t.beyond_udf()
    disk, mount = t.fresh(f"-b {block_size}")
    names = (
        "n" * 254,
        "é" * 127 + "a",
        "日" * 85,
        "n" * 126 + "日",
        "\U0001f427" * 63,
        "..a",
        "\x01",
    )
    for name in names:
        (mount / name).write_text(name)
    for name in "n" * 255, "n" * 127 + "日", "n" * 126 + "\U0001f427":
        with fails(errno.ENAMETOOLONG):
            os.mkdir(mount / name)
        with fails(errno.ENAMETOOLONG):
            os.rename(mount / "..a", mount / name)
    mount.unmount()
    equal({e.name for e in disk.image.entry().identifiers() if not e.flags}, set(names), "recorded")
    mount = t.mount(disk)
    equal({name: (mount / name).read_text() for name in os.listdir(mount)}, {n: n for n in names})


@test
def names_that_udf_cannot_hold(t):
    t.beyond_udf()
    _, mount = t.fresh()
    for name in b"\xff", b"a\xc3", b"\xc0\xaf", b"\xed\xa0\x80", b"a\xef\xbb\xbf", b"\xef\xbf\xbe":
        with fails(errno.EINVAL):
            os.mknod(os.fsencode(mount) + b"/" + name)
    equal(os.listdir(mount), [])


@test
def both_encodings_are_one_name(t):
    mount = t.mount(t.craft(directory({b"\x10\0a": file(b"wide")})), "rw")
    with fails(errno.EEXIST):
        os.mkdir(mount / "a")
    os.unlink(mount / "a")
    equal(os.listdir(mount), [])


@test
def hidden_names(t):
    t.beyond_udf()
    disk = t.craft(directory({"dir": directory({"hidden": file(b"h", flags=Flag.HIDDEN)})}))
    with t.mount(disk, "rw") as mount:
        with fails(errno.ENOTEMPTY):
            os.rmdir(mount / "dir")
        with fails(errno.EEXIST):
            os.mknod(mount / "dir/hidden")
    with t.mount(disk, "unhide") as mount:
        os.unlink(mount / "dir/hidden")
        os.rmdir(mount / "dir")


@test
def translated_names_can_be_renamed_and_removed(t):
    disk = t.craft(directory({"a/b": file(b"1"), "c/d": file(b"2")}))
    mount = t.mount(disk, "rw")
    first, second = sorted(os.listdir(mount))
    os.rename(mount / first, mount / "legal")
    os.unlink(mount / second)
    equal(outline(t.persists(disk, mount)), {".": 2, "./legal": b"1"})


@test
def iocharset(t):
    load_module("nls_iso8859-1")
    disk, mount = t.fresh(mount="iocharset=iso8859-1")
    os.mkdir(os.fsencode(mount) + b"/caf\xe9")
    mount.unmount()
    equal(disk.image.entry().identifier("café").encoded_name, b"\x08caf\xe9")


@test
def windows_names(t):
    t.beyond_udf()
    bad = [f"a{c}b" for c in '"*:<>?\\|\x1f'] + [
        "dot.",
        "space ",
        "CON",
        "nul.txt",
        "Com1",
        "LPT9.a",
    ]
    disk, mount = t.fresh(mount="windows_names")
    assert "windows_names" in mount.options
    for name in "console", "COM10", ".profile", "a b":
        os.mknod(mount / name)
    for name in bad:
        for operation in os.mkdir, os.mknod, lambda path: os.rename(mount / "a b", path):
            with fails(errno.EINVAL):
                operation(mount / name)
    mount.unmount()
    with t.mount(disk, "rw") as mount:
        for name in bad:
            os.mknod(mount / name)
    with t.mount(disk, "windows_names") as mount:
        for name in bad:
            os.unlink(mount / name)


@test
def symlink_targets(t):
    exact = (
        "a",
        "/",
        "/a/b",
        "../..",
        ".",
        "./a/./..",
        "é/日本/\U0001f427",
        "...",
        "a b/" * 99 + "z",
    )
    # Path components cannot record repeated and trailing slashes.
    targets = {**{target: target for target in exact}, "a//b/": "a/b", "//a": "/a"}
    disk, mount = t.fresh()
    for index, target in enumerate(targets):
        os.symlink(target, mount / str(index))
    with fails(errno.ENAMETOOLONG):
        os.symlink("n" * 300, mount / "long-component")
    with fails(errno.ENAMETOOLONG):
        os.symlink("n/" * 1000, mount / "over-one-block")
    tree = t.persists(disk, mount)
    equal([tree[f"./{index}"]["target"] for index in range(len(targets))], list(targets.values()))
    equal(len(tree), len(targets) + 1, "names")


@test
def link_count_limit(t):
    disk = t.craft(small_tree())
    disk.damaged = True
    for name in "file", "dir":
        disk.image.entry(name).patch(48, u16(65535))
    mount = t.mount(disk, "rw")
    with fails(errno.EMLINK):
        os.link(mount / "file", mount / "one-more")
    with fails(errno.EMLINK):
        os.mkdir(mount / "dir/one-more")


def directory_entry(disk, mount):
    syscalls.syncfs(mount)
    return disk.image.entry("dir")


@test
def directory_grows_shrinks_and_is_embedded_again(t):
    t.beyond_udf()
    disk, mount = t.fresh("-b 512")
    os.mkdir(mount / "dir")
    equal(directory_entry(disk, mount).form, Form.EMBEDDED)
    names = [mount / f"dir/{index:03}{'n' * 40}" for index in range(200)]
    for name in names:
        os.mknod(name)
    full = directory_entry(disk, mount)
    assert full.form != Form.EMBEDDED
    for entry in full.identifiers():
        assert entry.offset % 512 + len(entry.data) <= 512, f"{entry.name} crosses a block"
    for name in names[10:60]:
        os.unlink(name)
    syscalls.syncfs(mount)
    for name in names[10:60]:
        os.mknod(f"{name}"[:-1] + "x")
    equal(directory_entry(disk, mount).size, full.size, "size after reusing entries")
    for name in names[100:]:
        os.unlink(name)
    assert directory_entry(disk, mount).size <= full.size // 2 + 512, "the tail is not cut off"
    for name in os.listdir(mount / "dir"):
        os.unlink(mount / "dir" / name)
    equal(directory_entry(disk, mount).form, Form.EMBEDDED)


@cases([6, 150])
def readdir_under_change(t, count):
    """A name that is there throughout is listed once, whatever comes and goes around it."""
    _, mount = t.fresh("-b 1024")
    stable = [f"stable-{index}{'s' * (index % 7 * 9)}" for index in range(count)]
    for index, name in enumerate(stable):
        os.mknod(mount / name)
        os.mknod(mount / f"doomed-{index}")
    seen, turn = [], 0
    with opened(mount) as fd:
        while batch := syscalls.getdents(fd, 400):
            seen += batch
            if turn < count // 2:
                os.unlink(mount / f"doomed-{turn}")
                os.unlink(mount / f"doomed-{count - 1 - turn}")
                os.mknod(mount / f"new-{turn}{'n' * (turn * 97 % 200)}")
                os.mknod(mount / f"{turn}")
            if turn % 8 == 0:
                syscalls.syncfs(mount)
            turn += 1
    equal(sorted(name for name in seen if name.startswith("stable")), sorted(stable))
    assert all(name[0] in "sdn.0123456789" for name in seen), seen


@test
def large_directory(t):
    count = settings.scale(1500, 30_000) if t.udfrs else 300
    disk, mount = t.fresh("-b 512", 80_000)
    for index in range(count):
        os.mknod(f"{mount}/entry-{index}")
    for index in range(0, count, 3):
        os.unlink(f"{mount}/entry-{index}")
    mount.unmount()
    mount = t.mount(disk)
    equal(set(os.listdir(mount)), {f"entry-{index}" for index in range(count) if index % 3})
    for index in range(count):
        equal(os.path.exists(f"{mount}/entry-{index}"), index % 3 != 0, f"entry-{index}")


@test
def foreign_entries_that_cross_blocks(t):
    children = {f"{index:02}{'n' * 150}": file(noise(9, index)) for index in range(30)}
    root = directory({"dir": directory(children, scattered=True, per_block=4)})
    disk = t.craft(root, block_size=512)
    mount = t.mount(disk, "rw")
    names = list(children)
    for name in names[::3]:
        os.unlink(mount / "dir" / name)
    for name in names[1::3]:
        os.rename(mount / "dir" / name, mount / "dir" / name[:2])
    for name in names[2::3]:
        equal(read(mount / "dir" / name), children[name].content)
    wanted = {f"./dir/{name}" for name in names[2::3] + [name[:2] for name in names[1::3]]}
    equal(set(t.persists(disk, mount)), {".", "./dir", *wanted})
