# SPDX-License-Identifier: GPL-2.0
"""Unloading and reloading."""

import os

from harness import settings
from harness.programs import run
from harness.runner import test
from harness.samples import varied_tree


def registered():
    with open("/proc/filesystems") as table:
        return settings.driver in table.read().split()


@test
def reload(t):
    disk = t.craft(varied_tree())
    with t.mount(disk):
        run("rmmod", settings.driver, status=(1,))
    for _ in range(2):
        t.shows_tree(disk)
        run("rmmod", settings.driver)
        try:
            assert not registered() and not os.path.exists(f"/sys/module/{settings.driver}")
        finally:
            run("modprobe", settings.driver)
        assert registered()
    t.shows_tree(disk)
