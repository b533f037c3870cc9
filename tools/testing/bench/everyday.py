# SPDX-License-Identifier: GPL-2.0
"""What programs do all day. Each workload fills the current directory, and returns its step."""

import functools
import os
import random
import sqlite3
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

Step = Callable[[int], object]

PAGE = b"p" * 4096
DOCUMENT = b"d" * 9000
SOURCE_FILES = 1000


class Everyday(NamedTuple):
    prepare: Callable[[int], Step]
    steps: int


def write_durably(name: str | Path, data: bytes) -> None:
    with open(name, "wb", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())


def documents(count: int) -> None:
    for index in range(count):
        Path(str(index)).write_bytes(DOCUMENT)


def transactions(journal: str, steps: int) -> Step:
    database = sqlite3.connect("database", isolation_level=None)
    database.execute(f"pragma journal_mode = {journal}")
    database.execute("pragma synchronous = full")
    database.execute("create table notes(text)")

    def step(index: int) -> None:
        database.execute("insert into notes values (randomblob(500))")
        if index == steps - 1:
            database.close()

    return step


def replace(steps: int) -> Step:
    documents(steps)

    def step(index: int) -> None:
        write_durably("draft", DOCUMENT)
        os.rename("draft", str(index))

    return step


def maildir(_steps: int) -> Step:
    os.mkdir("tmp")
    os.mkdir("new")

    def step(index: int) -> None:
        write_durably(f"tmp/{index}", DOCUMENT)
        os.rename(f"tmp/{index}", f"new/{index}")
        directory = os.open("new", os.O_RDONLY)
        os.fsync(directory)
        os.close(directory)

    return step


def move_directory(steps: int) -> Step:
    os.mkdir("to")
    for index in range(steps):
        os.makedirs(f"from/{index}")
    return lambda index: os.rename(f"from/{index}", f"to/{index}")


def backup(steps: int) -> Step:
    documents(steps)

    def step(index: int) -> None:
        os.rename(str(index), f"{index}~")
        Path(str(index)).write_bytes(DOCUMENT)

    return step


def fill_hole(extents: int, steps: int) -> Step:
    with open("sparse", "wb", buffering=0) as file:
        for extent in range(extents):
            os.pwrite(file.fileno(), PAGE, 2 * extent * len(PAGE))

    def step(index: int) -> None:
        with open("sparse", "r+b", buffering=0) as file:
            os.pwrite(file.fileno(), PAGE, (2 * (index * extents // steps) + 1) * len(PAGE))
            os.fdatasync(file.fileno())

    return step


@functools.cache
def sources() -> Path:
    """A directory in memory with a repository, and an archive of the same tree."""
    top, rng = Path(tempfile.mkdtemp(dir="/dev/shm")), random.Random(0)
    for index in range(SOURCE_FILES):
        path = top / f"tree/part-{index // 200}/unit-{index // 20}/file-{index}.c"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"int line_{index};\n" * int(2 ** rng.uniform(4, 11)))
    subprocess.check_call(["tar", "-cf", "tree.tar", "tree"], cwd=top)
    git = ["git", "-c", "user.name=bench", "-c", "user.email=bench@example.org"]
    for command in ("init -qb main", "add .", "commit -qm Sources", "repack -qad"):
        subprocess.check_call([*git, *command.split()], cwd=top / "tree")
    return top


def command(*words: str) -> Callable[[int], Step]:
    def prepare(_steps: int) -> Step:
        line = [word.format(sources()) for word in words]
        return lambda _: subprocess.check_call(line)

    return prepare


EVERYDAY = {
    "sqlite": Everyday(functools.partial(transactions, "delete"), 30),
    "sqlite-wal": Everyday(functools.partial(transactions, "wal"), 30),
    "replace": Everyday(replace, 30),
    "maildir": Everyday(maildir, 30),
    "move-directory": Everyday(move_directory, 100),
    "backup": Everyday(backup, 100),
    "fill-hole": Everyday(functools.partial(fill_hole, 10_000), 30),
    "git-clone": Everyday(command("git", "clone", "-q", "file://{}/tree"), 1),
    "unpack": Everyday(command("tar", "-xf", "{}/tree.tar"), 1),
}
