"""Debian under systemd in QEMU, taking shell commands over a serial line. Nothing that it writes outlasts it."""

import contextlib
import shlex
import socket
import subprocess

from crelay_tun.lab.emulated.station import wait_for
from tests.host.radio import machine

PATIENCE = 1800  # seconds of this machine's time for one command; the guest's own limits are in its time
MODULES = *machine.SHARING, "virtio_blk", "crc32c_generic", "ext4"

# The network managers wait for their own tests.
INIT = """/busybox mount -t devtmpfs dev /dev
/busybox mount -t ext4 /dev/vda /host
/busybox mount -t 9p -o trans=virtio,version=9p2000.L,ro,msize=512000 host /host/mnt
/busybox cp /shell.service /host/etc/systemd/system/
/busybox cp /shell /host/root/
/busybox rm -f /host/etc/systemd/system/*.wants/NetworkManager* /host/etc/systemd/system/*.wants/wpa_supplicant*
exec /busybox switch_root /host /sbin/init
"""
SHELL = """exec <>/dev/ttyS1 >&0
stty raw -echo
echo '@@ 0'
export LANG=C.UTF-8 SYSTEMD_COLORS=0 SYSTEMD_PAGER=
while read -r line; do sh -ec "$line" </dev/null 2>&1; printf '\\n@@ %s\\n' $?; done
"""
UNIT = "[Service]\nExecStart=/bin/sh /root/shell\n"
IDLE = "getty.target", "timers.target", "serial-getty@ttyS0.service", "e2scrub_reap.service"  # they only cost time
OPTIONS = " ".join(["rw systemd.wants=shell.service", *(f"systemd.mask={unit}" for unit in IDLE)])


class Guest:
    def __init__(self, line):
        line.settimeout(PATIENCE)
        self._line, self._answers = line, line.makefile(errors="replace")

    def answer(self):
        """The next exit status, and what was printed before it. A boot ends with one too."""
        lines = []
        for line in self._answers:
            if line.startswith("@@ "):
                return int(line[3:]), "".join(lines).strip()
            lines.append(line)
        raise ChildProcessError(f"the guest has stopped: {''.join(lines)}")

    def attempt(self, command):
        assert "\n" not in command
        self._line.sendall(command.encode() + b"\n")
        return self.answer()

    def sh(self, command):
        status, output = self.attempt(command)
        assert status == 0, f"{command}: {output}"
        return output

    def until(self, command, seconds=60):
        return self.sh(f"timeout {seconds} sh -c {shlex.quote(f'until {command}; do sleep 1; done >/dev/null')}")

    def write(self, path, *lines):
        self.sh(f"mkdir -p $(dirname {path}); printf '%s\\n' {shlex.join(lines)} > {path}")

    def reboot(self):
        self._line.sendall(b"systemctl reboot; sleep 600\n")
        while self.answer()[0]:  # the shell may live to tell of the sleep's end
            pass


@contextlib.contextmanager
def booted(disk, folder):
    """The guest sees `folder` as /mnt."""
    initrd = machine.initramfs(folder, MODULES, INIT, {"shell": SHELL, "shell.service": UNIT})
    words = [*machine.qemu(initrd, OPTIONS), *machine.sharing(folder)]
    words += ["-drive", f"file={disk},format=raw,if=virtio,snapshot=on,cache=unsafe"]
    words += ["-serial", f"unix:{folder}/shell,server=on,wait=on"]
    with subprocess.Popen(words, stdin=subprocess.DEVNULL) as qemu, socket.socket(socket.AF_UNIX) as line:
        try:
            wait_for(lambda: line.connect_ex(f"{folder}/shell") == 0, "QEMU to start")
            guest = Guest(line)
            guest.answer()
            yield guest
        finally:
            qemu.kill()
