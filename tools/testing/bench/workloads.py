# SPDX-License-Identifier: GPL-2.0
"""The workloads of src/main.rs, and what udfrs should reach in each."""

from typing import NamedTuple

# Ten times the work may take this many times as long.
MOST_GROWTH = 12


class Workload(NamedTuple):
    name: str
    size: int  # in files, extents or mebibytes
    speed_goal: float  # at least this multiple of udf's speed
    request_goal: int | None = None  # at most this many device requests


# The first of a series makes the files that the others use.
SERIES = (
    (Workload("write-large", 256, 1.2, 100), Workload("read-large", 256, 1.0, 100)),
    (
        Workload("write-tree", 4000, 1.2, 400),
        Workload("walk-tree", 4000, 4, 400),
        Workload("read-tree", 4000, 2, 4500),
    ),
    (
        Workload("create", 4000, 25),
        Workload("stat", 4000, 40, 400),
        Workload("unlink", 4000, 25, 400),
    ),
    (Workload("write-extents", 1000, 40), Workload("read-extents", 1000, 1.5)),
)
WORKLOADS = {workload.name: workload for series in SERIES for workload in series}
MEAN_SPEED_GOAL = 6
# As multiples of ext4's speed: in each workload, and in the geometric mean.
LEAST_BESIDE_EXT4, MEAN_BESIDE_EXT4 = 0.8, 1.25
FILESYSTEMS = ("udf", "ext4", "udfrs")


class Sample(NamedTuple):
    workload: str
    filesystem: str
    seconds: float
    requests: int
    held_kib: int
