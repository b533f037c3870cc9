# SPDX-License-Identifier: GPL-2.0
"""The workloads of src/main.rs, and what udfrs should reach in each."""

from typing import NamedTuple


class Workload(NamedTuple):
    name: str
    speed_goal: float  # at least this multiple of udf's speed
    request_goal: int | None = None  # at most this many device requests


# The first of a series makes the files that the others use.
SERIES = (
    (Workload("write-large", 1.2, 100), Workload("read-large", 1.0, 100)),
    (
        Workload("write-tree", 1.2, 400),
        Workload("walk-tree", 4, 400),
        Workload("read-tree", 2, 4500),
    ),
    (Workload("create", 25), Workload("stat", 40, 400), Workload("unlink", 25, 400)),
    (Workload("write-extents", 40), Workload("read-extents", 1.5)),
)
WORKLOADS = {workload.name: workload for series in SERIES for workload in series}
MEAN_SPEED_GOAL = 6
FILESYSTEMS = ("udf", "ext4", "udfrs")


class Sample(NamedTuple):
    workload: str
    filesystem: str
    seconds: float
    requests: int
    held_kib: int
