# SPDX-License-Identifier: GPL-2.0
"""A workload that may fail at any point, and that knows what fsync has promised so far."""

import contextlib
import errno
import itertools
import mmap
import os
import pathlib
import random
from collections.abc import Callable, Iterator
from typing import Any

from . import syscalls
from .checks import equal
from .syscalls import fsync, opened
from .trees import read

SECTOR, PAGE = 512, 4096
DIRECTORIES = ("left", "right")
XATTR = "user.promised"


class Incomplete(Exception):
    """A write stopped early, and gave no reason."""


def is_mixture(content: bytes, versions: tuple[bytes, ...]) -> bool:
    """Whether each sector is that of some version, and the size is between theirs."""
    sizes = [len(version) for version in versions]
    padded = [version.ljust(len(content), b"\0") for version in versions]
    return min(sizes) <= len(content) <= max(sizes) and all(
        any(version.startswith(content[at : at + SECTOR], at) for version in padded)
        for at in range(0, len(content), SECTOR)
    )


def write_all(fd: int, data: bytes, offset: int) -> None:
    while data:
        written = os.pwrite(fd, data, offset)
        data, offset = data[written:], offset + written


def patched(old: bytes, offset: int, data: bytes) -> bytes:
    return old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :]


class Workload:
    """Each step ends with fsync. The files of a step that fails are left alone from then on."""

    def __init__(self, mount: Any, chance: random.Random, can_preallocate: bool) -> None:
        self.root: pathlib.Path = mount.path
        self.chance, self.numbers = chance, itertools.count()
        self.files: dict[str, bytes] = {}
        self.xattrs: dict[str, bytes] = {}
        self.links: dict[str, str] = {}
        self.gone: set[str] = set()
        # One of the names has to hold a mixture of the versions.
        self.doubts: list[tuple[tuple[str, ...], tuple[bytes, ...]]] = []
        self.steps: list[Callable[[], None]] = [
            *(self.create, self.create, self.create, self.write, self.append, self.write_direct),
            *(self.write_mapped, self.truncate, self.punch, self.move, self.replace),
            *(self.exchange, self.unlink, self.symlink, self.nest, self.reread),
            *(self.list_names, self.scribble),
        ]
        for name in *DIRECTORIES, "loose":
            os.mkdir(self.root / name)
        if can_preallocate:
            self.steps.append(self.preallocate)
        try:
            os.setxattr(self.root / "loose", XATTR, b"")
            self.steps.append(self.set_xattr)
        except OSError as error:
            equal(error.errno, errno.EOPNOTSUPP)
        self.restock()

    def restock(self) -> None:
        """Makes up for the files that failed steps have taken out of use."""
        while len(self.files) < 6:
            self.create()

    def shuffled(self, rounds: int = 1) -> list[Callable[[], None]]:
        return self.chance.sample(self.steps * rounds, len(self.steps) * rounds)

    def length(self) -> int:
        return self.chance.randrange(1, self.chance.choice((200, 5000, 40_000)))

    def data(self) -> bytes:
        return self.chance.randbytes(self.length())

    def new_name(self) -> str:
        padding = "n" * self.chance.randrange(200)
        return f"{self.chance.choice(DIRECTORIES)}/{next(self.numbers)}{padding}"

    def pick(self, count: int = 1) -> list[str]:
        while len(self.files) < count:
            self.create()
        return self.chance.sample(sorted(self.files), count)

    def sync_parents(self, *names: str) -> None:
        for parent in {(self.root / name).parent for name in names}:
            fsync(parent)

    @contextlib.contextmanager
    def doubting(self, *doubts: tuple[tuple[str, ...], tuple[bytes, ...]]) -> Iterator[None]:
        """If the body fails, the doubts stay."""
        self.doubts += doubts
        yield
        del self.doubts[-len(doubts) :]

    @contextlib.contextmanager
    def changing(self, name: str, new: bytes, flags: int = 0) -> Iterator[int]:
        with opened(self.root / name, os.O_RDWR | flags) as fd:
            with self.doubting(((name,), (self.files.pop(name), new))):
                yield fd
                os.fsync(fd)
        self.files[name] = new

    def take(self, name: str) -> bytes:
        self.xattrs.pop(name, None)
        return self.files.pop(name)

    def create(self, name: str = "") -> None:
        name, data = name or self.new_name(), self.data()
        with opened(self.root / name, os.O_RDWR | os.O_CREAT | os.O_EXCL) as fd:
            write_all(fd, data, 0)
            os.fsync(fd)
        self.files[name] = data

    def write(self, at_end: bool = False) -> None:
        (name,), data = self.pick(), self.data()
        offset = len(self.files[name]) if at_end else self.length()
        with self.changing(name, patched(self.files[name], offset, data)) as fd:
            write_all(fd, data, offset)

    def append(self) -> None:
        self.write(at_end=True)

    def write_direct(self) -> None:
        (name,), data = self.pick(), self.chance.randbytes(PAGE * self.chance.randrange(1, 9))
        offset = self.length() // PAGE * PAGE
        with self.changing(name, patched(self.files[name], offset, data), os.O_DIRECT) as fd:
            with mmap.mmap(-1, len(data)) as buffer:
                buffer[:] = data
                if os.pwrite(fd, buffer, offset) != len(data):
                    raise Incomplete

    def write_mapped(self) -> None:
        """Has the kernel store to the mapping, so that a failed fault is no signal."""
        (name,) = self.pick()
        data = self.chance.randbytes(len(self.files[name]))
        with self.changing(name, data) as fd, mmap.mmap(fd, len(data)) as mapping:
            with open(os.memfd_create("source"), "r+b", buffering=0) as source:
                source.write(data)
                try:
                    stored = os.preadv(source.fileno(), [mapping], 0)
                except OSError as error:
                    equal(error.errno, errno.EFAULT)
                    stored = 0
            if stored != len(data):
                raise Incomplete

    def truncate(self) -> None:
        (name,), size = self.pick(), self.length()
        with self.changing(name, self.files[name][:size].ljust(size, b"\0")) as fd:
            os.ftruncate(fd, size)

    def punch(self) -> None:
        (name,), length = self.pick(), self.length()
        old = self.files[name]
        offset = self.chance.randrange(len(old))
        with self.changing(name, patched(old, offset, bytes(length))[: len(old)]) as fd:
            syscalls.fallocate(fd, syscalls.PUNCH_HOLE | syscalls.KEEP_SIZE, offset, length)

    def preallocate(self) -> None:
        (name,), offset, length = self.pick(), self.length(), self.length()
        with self.changing(name, self.files[name].ljust(offset + length, b"\0")) as fd:
            syscalls.fallocate(fd, 0, offset, length)

    def set_xattr(self) -> None:
        (name,), value = self.pick(), self.data()
        self.xattrs.pop(name, None)
        os.setxattr(self.root / name, XATTR, value)
        fsync(self.root / name)
        self.xattrs[name] = value

    def rename(self, old: str, new: str) -> None:
        data = self.take(old)
        with self.doubting(((old, new), (data,))):
            os.rename(self.root / old, self.root / new)
            self.sync_parents(old, new)
        self.files[new] = data
        self.gone.add(old)

    def move(self) -> None:
        self.rename(*self.pick(), self.new_name())

    def replace(self) -> None:
        old, new = self.pick(2)
        self.take(new)
        self.rename(old, new)

    def exchange(self) -> None:
        one, other = self.pick(2)
        first, second = self.take(one), self.take(other)
        with self.doubting(((one, other), (first,)), ((one, other), (second,))):
            syscalls.rename(self.root / one, self.root / other, syscalls.RENAME_EXCHANGE)
            self.sync_parents(one, other)
        self.files |= {one: second, other: first}

    def unlink(self) -> None:
        (name,) = self.pick()
        self.take(name)
        os.unlink(self.root / name)
        self.sync_parents(name)
        self.gone.add(name)

    def symlink(self) -> None:
        name, target = self.new_name(), self.new_name()
        os.symlink(target, self.root / name)
        self.sync_parents(name)
        self.links[name] = target

    def nest(self) -> None:
        """Makes a directory with a file, and moves it."""
        old, new = f"loose/{next(self.numbers)}", self.new_name()
        os.mkdir(self.root / old)
        self.create(f"{old}/file")
        data = self.take(f"{old}/file")
        with self.doubting(((f"{old}/file", f"{new}/file"), (data,))):
            os.rename(self.root / old, self.root / new)
            self.sync_parents(old, new)
        self.files[f"{new}/file"] = data

    def scribble(self) -> None:
        """Leaves data to be written back, and frees blocks, without waiting for either."""
        for number in self.chance.sample(range(4), 2):
            (self.root / f"loose/scrap{number}").write_bytes(self.data())

    def reread(self) -> None:
        for name in self.pick(2):
            with opened(self.root / name) as fd:
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            self.verify_file(name)

    def list_names(self) -> None:
        parent = self.chance.choice(DIRECTORIES)
        listed = {f"{parent}/{name}" for name in os.listdir(self.root / parent)}
        promised = {name for name in self.files if os.path.dirname(name) == parent}
        equal(promised - listed, set(), "names that are not listed")

    def verify_file(self, name: str) -> None:
        equal(read(self.root / name), self.files[name], name)
        if name in self.xattrs:
            equal(os.getxattr(self.root / name, XATTR), self.xattrs[name], f"xattr of {name}")

    def verify(self) -> None:
        for name in self.files:
            self.verify_file(name)
        for name, target in self.links.items():
            equal(os.readlink(self.root / name), target, name)
        equal({name for name in self.gone if os.path.lexists(self.root / name)}, set(), "removed")
        for names, versions in self.doubts:
            found = [read(self.root / name) for name in names if (self.root / name).exists()]
            assert any(is_mixture(content, versions) for content in found), (
                f"{names} hold {[len(content) for content in found]} bytes, which are no mixture"
                f" of the versions with {[len(version) for version in versions]}"
            )
