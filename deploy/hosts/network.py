"""Test hosts on one kernel: each has a network namespace on a private bridge, and a disk of its own."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_INSIDE = "GIPCA_INSIDE_NAMESPACES"
_SUBNET = "10.213.0"  # it exists only within those namespaces


def enter_namespaces() -> None:
    """Run this program again where it has no network but its own. Whatever it starts ends with it."""
    if os.environ.get(_INSIDE) and os.getpid() == 1:
        return
    isolate = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--fork", "--kill-child"]
    os.execvpe("unshare", [*isolate, sys.executable, *sys.argv], {**os.environ, _INSIDE: "1"})


def _ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


class Network:
    """The bridge. This process is on it too, to watch. `disk` holds different files on every host."""

    def __init__(self, disk: Path) -> None:
        self._disk, self._hosts = disk, 1
        _ip("link set lo up")
        _ip("link add bridge0 type bridge")
        _ip(f"address add {_SUBNET}.1/24 dev bridge0")
        _ip("link set bridge0 up")

    def host(self) -> "Host":
        self._hosts += 1
        return Host(self._hosts, self._disk)


class Host:
    def __init__(self, number: int, disk: Path) -> None:
        self.address, self.disk, self._link = f"{_SUBNET}.{number}", disk, f"host{number}"
        set_up = 'mount -t tmpfs disk "$0" && echo ready && exec sleep infinity'
        self._keeper = subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-c", set_up, disk], stdout=subprocess.PIPE
        )
        if self._keeper.stdout.readline() != b"ready\n":
            raise OSError("a host's namespaces could not be made")
        _ip(f"link add {self._link} type veth peer name eth0 netns {self._keeper.pid}")
        _ip(f"link set {self._link} master bridge0 up")
        for words in ("link set lo up", f"address add {self.address}/24 dev eth0", "link set eth0 up"):
            self.run("ip", *words.split())

    @property
    def files(self) -> Path:
        """Its disk, as the watching process sees it."""
        return Path(f"/proc/{self._keeper.pid}/root{self.disk}")

    def command(self, *words: object) -> list[str]:
        enter = ["nsenter", "--net", "--mount", "--target", self._keeper.pid]
        at_home = ["env", f"--chdir={self.disk}", f"HOME={self.disk}", f"TMPDIR={self.disk}"]
        return [str(word) for word in (*enter, *at_home, *words)]

    def run(self, *words: object) -> None:
        subprocess.run(self.command(*words), check=True)

    def unplug(self) -> None:
        """No peer is told: its packets just stop."""
        _ip(f"link set {self._link} nomaster")

    @contextmanager
    def deaf_to(self, *others: "Host") -> Iterator[None]:
        """Drop every packet from those hosts."""
        senders = ", ".join(other.address for other in others)
        chain = f"chain input {{ type filter hook input priority 0; ip saddr {{ {senders} }} drop; }}"
        self.run("nft", f"table ip fault {{ {chain}; }}")
        try:
            yield
        finally:
            self.run("nft", "delete table ip fault")
