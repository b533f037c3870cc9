# SPDX-License-Identifier: GPL-2.0
"""Runs outside programs."""

import functools
import os
import shutil
import subprocess

from .checks import Skip


@functools.cache
def locate(program):
    return shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")


def run(program, *arguments, status=(0,), **options):
    """Returns the output. `status` lists the exit codes that do not fail the test."""
    if not locate(program):
        raise Skip(f"{program} is not installed")
    result = subprocess.run(
        [locate(program), *map(str, arguments)],
        stdout=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        env={**os.environ, "LC_ALL": "C.UTF-8", "TZ": "UTC"},
        **{"input": "", "stderr": subprocess.STDOUT, **options},
    )
    command = " ".join(result.args)
    assert result.returncode in status, f"{command}: {result.returncode}\n{result.stdout[-4000:]}"
    return result.stdout


def mkudffs(path, options, blocks):
    run("mkudffs", "--new-file", *options.split(), path, blocks)


def load_module(name, *parameters):
    if os.path.exists(f"/sys/module/{name.replace('-', '_')}"):
        return
    try:
        run("modprobe", name, *parameters)
    except AssertionError as error:
        raise Skip(f"the kernel has no {name} module") from error
