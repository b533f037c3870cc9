# SPDX-License-Identifier: GPL-2.0
"""Describes the guest: its initramfs and QEMU's command line."""

import os
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path

import initramfs

VM_DIR = Path(__file__).resolve().parent
CHECKOUT = VM_DIR.parents[2]
RECORDER = CHECKOUT / "build/cargo/release/udfrs-recorder"

KERNEL_ARGUMENTS = (
    "console=ttyS0 loglevel=5 printk.devkmsg=on panic=-1 oops=panic hung_task_panic=1",
    # An emulated CPU keeps bad time on a busy host, and does not speculate.
    "no_timer_check tsc=reliable mitigations=off nokaslr",
    # No device needs bounce buffers, which would take 64 MiB of a small guest.
    "swiotlb=noforce",
)


@dataclass(frozen=True)
class Disk:
    path: Path
    read_only: bool
    sector_size: int


@dataclass(frozen=True)
class Disc:
    """The disc of an emulated recorder. The guest gets its file as a disk."""

    profile: str
    path: Path


@dataclass(frozen=True)
class Share:
    tag: str
    host: Path
    guest: Path
    writable: bool = False


@dataclass(frozen=True)
class Machine:
    command: list[str]
    disks: list[Disk]
    cdroms: list[Path]
    discs: list[Disc]
    share: Path | None
    memory: int
    cpus: int
    flavour: str
    bare: bool
    kernel_arguments: list[str]
    kvm: bool
    terminal: bool

    def prepare(self, scratch: Path) -> list[str]:
        """Write the initramfs into `scratch`, and return the command that boots it.

        QEMU leaves the files console, stdout, stderr and status there.
        """
        names = ["root", "bare_image" if self.bare else "guest_image", self.flavour]
        listing = subprocess.check_output([VM_DIR / "cached", *names], text=True)
        root, image, kernel = map(Path, listing.splitlines())
        shares = self._shares(kernel)
        initramfs.write(scratch / "initramfs", self._files(root, kernel, shares))
        return [
            *_qemu(root),
            *("-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none"),
            *(("-accel", "kvm", "-cpu", "host") if self.kvm else ("-accel", "tcg")),
            *(() if self.kvm else ("-cpu", "qemu64,+rdrand")),
            *("-smp", str(self.cpus), "-m", f"{self.memory}M,maxmem={self.memory + 4096}M"),
            *("-kernel", str(kernel / "vmlinux"), "-initrd", str(scratch / "initramfs")),
            *("-append", " ".join([*KERNEL_ARGUMENTS, *self.kernel_arguments])),
            *_root_device(image),
            *self._channels(scratch),
            *self._drives(),
            *(argument for share in shares for argument in _share_device(share)),
        ]

    def _shares(self, kernel: Path) -> list[Share]:
        shares = [
            Share("modules", kernel / "lib/modules", Path("/usr/lib/modules")),
            Share("checkout", CHECKOUT, CHECKOUT),
        ]
        samples = CHECKOUT.parent / "shared"
        if samples.is_dir():
            shares.append(Share("samples", samples.resolve(), samples))
        if self.share:
            shares.append(Share("share", self.share, Path("/share"), writable=True))
        return shares

    def _files(self, root: Path, kernel: Path, shares: list[Share]) -> dict[str, bytes]:
        """The initramfs. What lies under overlay/ appears in the guest's root."""
        build = CHECKOUT / "build"
        sources = {
            "init": VM_DIR / "guest/init",
            "bin/busybox": root / "usr/bin/busybox",
            "overlay/vm/busybox": root / "usr/bin/busybox",
            "overlay/vm/session": VM_DIR / "guest/session",
            "overlay/vm/load-udfrs": VM_DIR / "guest/load-udfrs",
            "overlay/etc/modprobe.d/vm.conf": VM_DIR / "guest/modprobe.conf",
            "overlay/vm/udfrs.ko": build / self.flavour / "udfrs.ko",
        }
        if not self.bare:
            for tool in [RECORDER, *build.glob("bin/*")]:
                sources[f"overlay/usr/local/sbin/{tool.name}"] = tool
            # mount(8) looks nowhere else.
            sources["overlay/usr/sbin/mount.udfrs"] = build / "bin/mount.udfrs"
        for rules in CHECKOUT.glob("tools/udfrs/udev/*.rules"):
            sources[f"overlay/usr/local/lib/udev/rules.d/{rules.name}"] = rules
        for order, module in enumerate((kernel / "boot-modules").read_text().splitlines()):
            sources[f"modules/{order:02}-{Path(module).name}"] = Path(module)
        files = {name: source.read_bytes() for name, source in sources.items()}
        files["overlay/vm/settings"] = _script(self._settings(shares))
        directory = Path.cwd() if Path.cwd().is_relative_to(CHECKOUT) else CHECKOUT
        files["overlay/vm/command"] = _script([["cd", str(directory)], ["exec", *self.command]])
        return files

    def _settings(self, shares: list[Share]) -> list[list[str]]:
        lines = [
            ["share", s.tag, str(s.guest), "cache=mmap" if s.writable else "ro,cache=loose"]
            for s in shares
        ]
        if self.cdroms:
            lines.append(["/usr/sbin/modprobe", "virtio_scsi"])
        lines += [["attach_recorder", str(index)] for index in range(len(self.discs))]
        if self.terminal:
            lines += [["terminal=true"], ["export", f"TERM={os.environ.get('TERM', 'dumb')}"]]
        return lines

    def _channels(self, scratch: Path) -> list[str]:
        arguments = ["-serial", "chardev:console", "-device", "virtio-serial-pci,ioeventfd=off"]
        for name in ("console", "stdout", "stderr", "status"):
            (scratch / name).touch()
            arguments += ["-chardev", f"file,id={name},path={_escape(scratch / name)}"]
            if name != "console":
                arguments += ["-device", f"virtserialport,chardev={name},name={name}"]
        if self.terminal:
            arguments += ["-chardev", "stdio,id=terminal,signal=off"]
            arguments += ["-device", "virtconsole,chardev=terminal"]
        return arguments

    def _drives(self) -> list[str]:
        arguments = []
        for index, disk in enumerate(self.disks):
            size = disk.sector_size
            arguments += _drive(f"disk{index}", disk.path, disk.read_only)
            sizes = f"logical_block_size={size},physical_block_size={size}"
            arguments += ["-device", f"virtio-blk-pci,drive=disk{index},{sizes}"]
        for index, disc in enumerate(self.discs):
            name = f"recorder{index}"
            arguments += _drive(name, disc.path, read_only=False)
            arguments += ["-device", f"virtio-blk-pci,drive={name},serial={name}"]
        if self.cdroms:
            arguments += ["-device", "virtio-scsi-pci"]
        for index, path in enumerate(self.cdroms):
            arguments += _drive(f"disc{index}", path, read_only=True)
            arguments += ["-device", f"scsi-cd,drive=disc{index},scsi-id={index}"]
        return arguments


def _qemu(root: Path) -> list[str]:
    """The root's QEMU, started by the root's loader so that it sees the host's files."""
    libraries = root / "usr/lib/x86_64-linux-gnu"
    return [
        *(str(libraries / "ld-linux-x86-64.so.2"), "--library-path", str(libraries)),
        str(root / "usr/bin/qemu-system-x86_64"),
        *("-L", str(root / "usr/share/qemu"), "-L", str(root / "usr/share/seabios")),
    ]


def _root_device(image: Path) -> list[str]:
    """Persistent memory: it takes no disk's name, and programs run from it in place."""
    backend = f"mem-path={_escape(image)},size={image.stat().st_size},readonly=on,rom=off"
    return [
        *("-object", f"memory-backend-file,id=root,share=off,{backend}"),
        *("-device", "virtio-pmem-pci,memdev=root"),
    ]


def _drive(name: str, path: Path, read_only: bool) -> list[str]:
    access = "readonly=on" if read_only else "discard=unmap"
    # The guest still sends its flushes; only a real device waits for them.
    device = path.is_block_device()
    backend = "file.driver=host_device" if device else "file.driver=file,cache=unsafe"
    source = f"format=raw,{backend},file.filename={_escape(path)}"
    return ["-drive", f"if=none,id={name},{source},{access},werror=report"]


def _share_device(share: Share) -> list[str]:
    access = "" if share.writable else ",readonly=on"
    source = f"local,path={_escape(share.host)},security_model=none,multidevs=remap"
    return ["-virtfs", f"{source},mount_tag={share.tag}{access}"]


def _escape(path: Path) -> str:
    return str(path).replace(",", ",,")


def _script(lines: list[list[str]]) -> bytes:
    return os.fsencode("".join(shlex.join(line) + "\n" for line in lines))
