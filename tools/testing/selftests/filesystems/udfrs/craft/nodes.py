# SPDX-License-Identifier: GPL-2.0
"""The description of a file tree to be recorded, and what a driver must show for it."""

import dataclasses
import os
import stat

from .fields import Flag, Form, path_components

TIME = 1_600_000_000_123_456_000
# Larger files are compared by size, and read only where a test chooses.
CONTENT_LIMIT = 64 << 20


@dataclasses.dataclass
class Hole:
    length: int


class Unrecorded(Hole):
    """Allocated space that holds junk and must read as zeros."""


@dataclasses.dataclass(eq=False)
class Node:
    mode: int
    pieces: tuple = ()
    children: dict = dataclasses.field(default_factory=dict)
    target: str = None
    device: tuple = None
    uid: int = 0
    gid: int = 0
    # Nanoseconds, recorded in `zone`; access, attribute and birth times are derived from it.
    time: int = TIME
    zone: int = 0
    # None stands for what suits the volume and the size.
    form: Form = None
    extended: bool = None
    file_type: int = None
    flags: Flag = 0
    # Further flags for the ICB tag.
    icb_flags: int = 0
    # Whether its "entry" or its "data" lie in the read-only one of two partitions.
    read_only: tuple = ()
    # One extent per block, no two of them adjacent.
    scattered: bool = False
    # The most descriptors to put in one block before continuing in another.
    per_block: int = None
    # Allocated blocks beyond the end of the file.
    tail: int = 0
    # Under strategy 4096, the outdated entries that lead to this one.
    history: tuple = None
    ecma_attributes: bytes = b""
    implementation_attributes: bytes = b""
    # The attributes in a file of their own: those of an implementation, and those of ECMA-167.
    attribute_file: bytes = b""
    ecma_attribute_file: bytes = b""
    streams: dict = dataclasses.field(default_factory=dict)

    @property
    def is_directory(self):
        return stat.S_ISDIR(self.mode)

    @property
    def size(self):
        return sum(p.length if isinstance(p, Hole) else len(p) for p in self.pieces)

    @property
    def content(self):
        return b"".join(bytes(p.length) if isinstance(p, Hole) else p for p in self.pieces)

    @property
    def times(self):
        second = 10**9
        return {
            "atime": self.time + 2 * second,
            "mtime": self.time,
            "ctime": self.time + second,
            "btime": self.time - 60 * second,
        }

    def __getitem__(self, name):
        return self.children[name]

    def walk(self, path="."):
        """Yields (path, node) for every live name."""
        yield path, self
        for name, child in self.children.items():
            if not child.flags & Flag.DELETED:
                yield from child.walk(f"{path}/{name}")


def file(*pieces, mode=0o644, **settings):
    return Node(stat.S_IFREG | mode, pieces, **settings)


def directory(children=None, mode=0o755, **settings):
    return Node(stat.S_IFDIR | mode, children=children or {}, **settings)


def symlink(target, body=None, **settings):
    return Node(stat.S_IFLNK | 0o777, (body or path_components(target),), target=target, **settings)


def special(kind, device=None):
    return Node(kind | 0o640, device=device)


def expected(root):
    """The tree in the form of `harness.trees.snapshot`."""
    names = list(root.walk())
    tree = {}
    for path, node in names:
        facts = {"mode": node.mode, "uid": node.uid, "gid": node.gid, **node.times}
        del facts["btime"]
        if node.is_directory:
            facts["nlink"] = 2 + sum(child.is_directory for child in node.children.values())
        elif node.target:
            facts.update(target=node.target, size=len(node.target.encode()))
        elif node.device:
            facts["rdev"] = os.makedev(*node.device)
        elif stat.S_ISREG(node.mode):
            facts.update(size=node.size, nlink=sum(other is node for _, other in names))
            if node.size <= CONTENT_LIMIT:
                facts["content"] = node.content
        tree[path] = facts
    return tree
