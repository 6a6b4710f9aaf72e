"""Hosts on one machine: network namespaces with no way out. Needs root and iproute2."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import subprocess
from concurrent.futures import ProcessPoolExecutor

MTU = 65_000
"""A veth pair passes packets of this size whatever its MTU, so a relay gets them too."""
_CLONE_NEWNET = 0x40000000


def ip(line):
    done = subprocess.run(["ip", *line.split()], stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout


@contextlib.contextmanager
def namespace(label):
    """A new one, which is removed afterwards with every process that was started in it."""
    name = f"sparseap-{os.getpid()}-{label}"
    ip(f"netns add {name}")
    try:
        ip(f"-n {name} link set lo up")
        yield name
    finally:
        for pid in ip(f"netns pids {name}").split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        ip(f"netns delete {name}")


@contextlib.contextmanager
def new_hosts(count):
    """Namespaces by the address that each will have. Nothing links them yet."""
    with contextlib.ExitStack() as stack:
        yield {f"192.0.2.{n}": stack.enter_context(namespace(n)) for n in range(1, count + 1)}


@contextlib.contextmanager
def bridged(hosts):
    """Link the hosts by a bridge."""
    with namespace("switch") as switch:
        ip(f"-n {switch} link add br0 up type bridge")
        for n, name in enumerate(hosts.values()):
            peer = f"peer name eth0 netns {name}"
            ip(f"-n {switch} link add v{n} up mtu {MTU} master br0 type veth {peer}")
        bring_up(hosts)
        yield


def bring_up(hosts):
    for address, name in hosts.items():
        ip(f"-n {name} address add {address}/24 dev eth0")
        ip(f"-n {name} link set eth0 up mtu {MTU}")


def enter(name):
    """Move this thread, and those that it starts, into a namespace."""
    with open(f"/run/netns/{name}") as handle:
        if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"cannot enter {name}")


def call_in(name, function, *arguments):
    """In a new process on that host."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), enter, [name]) as pool:
        return pool.submit(function, *arguments).result()
