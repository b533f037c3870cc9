# SPDX-License-Identifier: GPL-2.0
"""Tests the runner's promises, and "make run", by booting guests."""

import os
import subprocess
import tempfile
import unittest
from pathlib import Path

from machine import CHECKOUT, RECORDER, VM_DIR


def run(*arguments):
    return subprocess.run([VM_DIR / "run", "--timeout", "300", *arguments], capture_output=True)


def make_run(*arguments):
    return subprocess.run(["make", "-sC", CHECKOUT, "run", *arguments], capture_output=True)


class Runner(unittest.TestCase):
    def setUp(self):
        self.scratch = Path(self.enterContext(tempfile.TemporaryDirectory(prefix="udfrs, 'a' ")))

    def image(self, name, mebibytes):
        path = self.scratch / name
        path.touch()
        os.truncate(path, mebibytes << 20)
        return path

    def test_arguments_output_status_and_devices(self):
        noise = os.urandom(1 << 20)
        (self.scratch / "noise").write_bytes(noise)
        disk = self.image("a:b", 1)
        script = """
            printf '[%s]' "$@"
            for device in vda vdb sr0 sr1; do
                echo $(blockdev --getsize64 --getss --getro /dev/$device)
            done
            printf disk >/dev/vda
            echo shared >/share/new
            cat /share/noise >/dev/stderr
            sleep 1000 &
            exit 42
        """
        result = run(
            *("--disk", disk, "--sector-size", "4096", "--ro-disk", self.image("b", 2)),
            *("--cdrom", self.image("c", 3), "--cdrom", self.image("d", 4)),
            *("--share", self.scratch, "--", "sh", "-c", script, "sh", "a 'b' $c", "", "é\n", "--"),
        )
        self.assertEqual(result.returncode, 42, result.stderr[-3000:])
        self.assertEqual(
            result.stdout.decode(),
            "[a 'b' $c][][é\n][--]1048576 512 0\n2097152 4096 1\n3145728 2048 1\n4194304 2048 1\n",
        )
        self.assertTrue(result.stderr == noise)
        self.assertEqual(disk.read_bytes()[:4], b"disk")
        self.assertEqual((self.scratch / "new").read_text(), "shared\n")

    def test_warning_fails_a_command_that_succeeded(self):
        result = run("--", "sh", "-c", "echo '<4>WARNING: staged by a test' >/dev/kmsg")
        self.assertEqual(result.returncode, 125)
        self.assertIn(b"staged by a test", result.stderr)

    def test_kernel_parameters_reach_the_tests_that_need_a_boot_of_their_own(self):
        tests = "tools/testing/selftests/filesystems/udfrs/run.py"
        result = run("--append", "security=selinux", "--", tests, "write.labels.*:selinux")
        self.assertIn(b"Totals: pass:1 fail:0", result.stdout, result.stderr[-3000:])

    def test_crash(self):
        result = run("--", "sh", "-c", "echo c >/proc/sysrq-trigger")
        self.assertEqual(result.returncode, 125)
        self.assertIn(b"sysrq triggered crash", result.stderr)

    def test_a_disc_keeps_what_was_synchronised_before_a_crash(self):
        disc, flat = self.scratch / "a:b", self.scratch / "flat"
        script = """
            write() { printf $1 | dd of=/dev/sr0 bs=2048 seek=$2 conv=sync,fsync; }
            write synchronised 0 && sg_sync /dev/sr0 && write cached 1 &&
                echo c >/proc/sysrq-trigger
        """
        result = run("--recorder", f"dvd-ram:{disc}", "--", "sh", "-c", script)
        self.assertIn(b"sysrq triggered crash", result.stderr)
        subprocess.run([VM_DIR / "toolchain", RECORDER, "export", disc, flat], check=True)
        with flat.open("rb") as image:
            self.assertEqual(image.read(4096).rstrip(b"\0"), b"synchronised")

        result = run("--recorder", f"cd-r:{disc}", "--", "true")
        self.assertEqual(result.returncode, 125)
        self.assertIn(b"is a dvd-ram, not a cd-r", result.stderr)

    def test_time_out(self):
        self.assertEqual(run("--timeout", "1", "--", "sleep", "1000").returncode, 124)

    def test_missing_disk(self):
        result = run("--disk", self.scratch / "missing", "--", "true")
        self.assertEqual(result.returncode, 2)
        self.assertIn(b"missing is not a readable file", result.stderr)

    def test_installed_tools_start_on_the_host(self):
        install = ["make", "-sC", CHECKOUT, "install", f"PREFIX={self.scratch}"]
        subprocess.run(install, check=True, capture_output=True)
        tools = list(self.scratch.glob("*bin/*"))
        self.assertEqual(len(tools), len(list(CHECKOUT.glob("build/bin/*"))))
        for tool in tools:
            self.assertIn(tool.name, subprocess.check_output([tool, "--version"], text=True))
            script = self.scratch / "share/bash-completion/completions" / tool.name
            self.assertIn("--version", script.read_text())

    def test_make_run_shows_a_sample(self):
        result = make_run()
        self.assertEqual(result.returncode, 0, result.stderr)
        self.assertIn(b"/mnt udfrs ", result.stdout)
        self.assertIn(b"hello.txt", result.stdout)

    def test_make_run_leaves_an_image_unchanged(self):
        image = self.image("my disc.img", 8)
        subprocess.run([VM_DIR / "toolchain", "mkudffs", image], check=True, capture_output=True)
        before = image.read_bytes()
        result = make_run(f"IMG={image}", "OPTIONS=rw")
        self.assertEqual(result.returncode, 0, result.stderr)
        self.assertIn(b"/mnt udfrs ro", result.stdout)
        self.assertTrue(image.read_bytes() == before)
