"""Debian's kernel in QEMU, by software emulation, with this machine's files as its read-only root."""

import lzma
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "crelay-tun" / "kernel"
SHARING = "virtio_pci", "9pnet_virtio", "9p"  # the modules that reach this machine's files
REGULATORY = Path("/lib/firmware/regulatory.db")
SEARCH = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"

LOAD = """#!/busybox sh
for module in /modules/*; do /busybox insmod $module $(case $module in *hwsim*) echo radios=0;; esac); done
"""
ON_HOST_FILES = """/busybox mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sys /host/sys
/busybox mount -t debugfs debug /host/sys/kernel/debug
/busybox mount -t devtmpfs dev /host/dev
/busybox mount -t tmpfs run /host/run
/busybox cp /script /busybox /host/run
exec /busybox switch_root /host /bin/sh /run/script
"""


def missing():
    """Why the guest cannot run here, if it cannot."""
    if platform.machine() != "x86_64":
        return "the guest runs this machine's programs, so it must be x86-64"
    for tool in "qemu-system-x86_64", "busybox", "iw", "ip", "ping", "apt-get":
        if not shutil.which(tool, path=SEARCH):
            return f"{tool} is not installed; see .ci/packages.d/qemu.txt"
    return None if REGULATORY.exists() else "wireless-regdb is not installed"


def kernel():
    """Unpacks the package into the cache, once. Nothing is installed."""
    if not CACHE.exists():
        CACHE.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE.parent) as folder:
            depends = subprocess.check_output(["apt-cache", "depends", "linux-image-amd64"], text=True)
            subprocess.run(["apt-get", "download", re.search(r"linux-image-\d\S+", depends)[0]], cwd=folder, check=True)
            subprocess.run(["dpkg-deb", "-x", *Path(folder).glob("*.deb"), "unpacked"], cwd=folder, check=True)
            Path(folder, "unpacked").rename(CACHE)
    return next(CACHE.glob("boot/vmlinuz-*"))


def modules(names):
    """Each module's name and bytes, after those that it depends on."""
    kernel()
    files = {path.name.split(".")[0].replace("-", "_"): path for path in CACHE.rglob("*.ko*")}
    ordered = {}

    def add(name):
        if name in files and name not in ordered:  # the others are built in
            code = files[name].read_bytes()
            code = lzma.decompress(code) if files[name].suffix == ".xz" else code
            for other in re.search(rb"\0depends=([^\0]*)", code)[1].decode().split(","):
                add(other.replace("-", "_"))
            ordered[name] = code

    for name in names:
        add(name)
    return ordered


def initramfs(folder, names, init, files):
    """Loads these modules, then runs `init`. The files, given by name, are at its root."""
    root = folder / "initramfs"
    for name in "modules", "host", "lib/firmware":
        (root / name).mkdir(parents=True)
    for number, (name, code) in enumerate(modules(names).items()):
        (root / "modules" / f"{number:02}-{name}.ko").write_bytes(code)
    for path in REGULATORY, REGULATORY.with_suffix(".db.p7s"):
        shutil.copy(path, root / "lib/firmware")
    shutil.copy(shutil.which("busybox", path=SEARCH), root)
    for name, text in (files | {"init": LOAD + init}).items():
        (root / name).write_text(text)
    (root / "init").chmod(0o755)
    subprocess.run("find . | ./busybox cpio -o -H newc > ../initramfs.cpio", shell=True, cwd=root, check=True)
    return folder / "initramfs.cpio"


def qemu(initrd, options=""):
    """The command for a guest with no network, whose console is on standard output.

    Its clock counts instructions, a thousand million to the second, so a busy host causes no timeouts in it.
    While it is idle the clock follows the host's. If it jumped ahead, each wait for a file would last seconds.
    """
    words = ["nice", "-n", "15", "qemu-system-x86_64", "-accel", "tcg", "-smp", "1", "-m", "1024"]
    words += ["-icount", "shift=0"]
    words += ["-cpu", "Nehalem"]  # numpy's wheels need more than the default has
    words += ["-nodefaults", "-display", "none", "-serial", "stdio", "-kernel", kernel(), "-initrd", initrd]
    return [*words, "-append", f"console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests {options}"]


def sharing(folder):
    return ["-virtfs", f"local,path={folder},mount_tag=host,security_model=none,readonly=on,multidevs=remap"]


def run(command, cwd, folder, timeout, more_modules=()):
    """Runs a command as root in a guest with no network but its simulated radios. Returns what the console showed."""
    script = f"""export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/run TMPDIR=/run LANG=C.UTF-8
cd {shlex.quote(str(cwd))} && {shlex.join(command)}
echo "guest exit status $?"
/run/busybox poweroff -f
"""
    initrd = initramfs(folder, (*SHARING, "tun", "mac80211_hwsim", *more_modules), ON_HOST_FILES, {"script": script})
    # In our own process group, so that whatever ends this process's job ends the guest too.
    words = ["timeout", "--foreground", str(timeout), *qemu(initrd), "-no-reboot", *sharing("/")]
    lines = []
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, errors="replace"
    ) as guest:
        for line in guest.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    return "".join(lines)
