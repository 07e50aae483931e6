"""Debian with a real systemd, in an emulated machine that has no network.

Commands go to a shell on the second serial port, so the machine needs no login.
"""

import base64
import os
import shutil
import socket
import time

from tests.support.debian import bootstrap, run
from tests.support.programs import wait_until, which

_PACKAGES = (
    *("systemd-sysv", "udev", "dbus", "linux-image-cloud-amd64", "ca-certificates", "python3"),
    *("mosquitto", "mosquitto-clients", "logrotate", "procps"),
)
_KERNEL_OPTIONS = (
    *("root=/dev/vda", "rw", "console=ttyS0", "quiet", "systemd.wants=shell.service"),
    # Emulation is slow, and on a busy host very slow.
    *("mitigations=off", "systemd.getty_auto=no", "systemd.default_timeout_start_sec=900"),
)
_SHELL = """#!/bin/sh
stty raw -echo
echo "@@ ready"
while read -r line; do
    echo "$line" | base64 -d >/run/command
    sh -e /run/command </dev/null >/run/output 2>&1
    echo "@@ $? $(base64 -w 0 /run/output)"
done
"""
_SHELL_UNIT = """[Unit]
After=multi-user.target
[Service]
Environment=HOME=/root LANG=C.UTF-8
WorkingDirectory=/root
ExecStart=/root/shell
StandardInput=tty
TTYPath=/dev/ttyS1
"""


class Machine:
    """`files` is a folder whose contents appear in /root."""

    def __init__(self, programs, folder, files):
        assert os.geteuid() == 0, "only root can make the machine's disk"
        root, disk, port = folder / "root", folder / "disk.img", folder / "serial"
        root.mkdir()
        run(
            "tar",
            "-xf",
            bootstrap("vm-base", _PACKAGES),
            "-C",
            root,
            "--numeric-owner",
            "--exclude=./dev/*",
        )
        shutil.copytree(files, root / "root", dirs_exist_ok=True, symlinks=True)
        (root / "root/shell").write_text(_SHELL)
        (root / "root/shell").chmod(0o755)
        (root / "etc/systemd/system/shell.service").write_text(_SHELL_UNIT)
        (root / "etc/hostname").write_text("broker\n")
        (root / "etc/hosts").write_text("127.0.0.1 localhost broker\n")
        (root / "etc/fstab").write_text("/dev/vda / ext4 defaults 0 0\n")
        run(which("mkfs.ext4"), "-q", "-d", root, disk, "3G")
        for name in ("vmlinuz", "initrd.img"):
            shutil.copy(next(root.glob(f"boot/{name}-*")), folder / name)
        shutil.rmtree(root)
        self.qemu = programs.start(
            *(which("qemu-system-x86_64"), "-accel", "tcg", "-m", "1536"),
            *("-nic", "none", "-display", "none", "-monitor", "none", "-serial", "stdio"),
            *("-serial", f"unix:{port},server=on", "-device", "virtio-rng-pci"),
            *("-drive", f"file={disk},format=raw,if=virtio,cache=unsafe"),
            *("-kernel", folder / "vmlinuz", "-initrd", folder / "initrd.img"),
            *("-append", " ".join(_KERNEL_OPTIONS)),
        )
        self.qemu.wait_for(port.exists, "its serial port")
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(1800)
        wait_until(lambda: self._socket.connect_ex(str(port)) == 0, "the serial port")
        self._replies = self._socket.makefile("rb")
        self._wait_for_boot()

    def run(self, script, expect=0):
        """Returns the output. The script stops at the first command that fails."""
        self._socket.sendall(base64.b64encode(script.encode()) + b"\n")
        code, _, encoded = self._reply().partition(" ")
        output = base64.b64decode(encoded).decode(errors="replace").strip()
        print(f"[{time.strftime('%X')}] # {script}\n{output}")
        assert expect in (None, int(code)), f"exit {code} from: {script}\n{output}"
        return output

    def now(self):
        return float(self.run("date +%s.%N"))

    def reset(self):
        """As the reset button does: nothing is stopped, and nothing more reaches the disk."""
        self._socket.sendall(base64.b64encode(b"echo b >/proc/sysrq-trigger") + b"\n")
        self._wait_for_boot()

    def _wait_for_boot(self):
        assert self._reply() == "ready", self.qemu.output

    def _reply(self):
        while b"@@ " not in (line := self._replies.readline()):
            assert line, self.qemu.output
        return line.partition(b"@@ ")[2].decode().strip()
