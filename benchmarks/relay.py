"""Links with a delay, for kernels without netem: a process that holds back every IP packet."""

import collections
import contextlib
import fcntl
import multiprocessing
import os
import select
import socket
import statistics
import struct
import time

from benchmarks.clock import timed
from benchmarks.namespaces import MTU, bring_up, enter

_CLOSED_PORT = 9
_TUNSETIFF = 0x400454CA
_IFF_TUN = 0x0001
_IFF_NO_PI = 0x1000


@contextlib.contextmanager
def relayed(hosts, seconds):
    """Link the hosts so that a packet takes `seconds` from any one to any other."""
    context = multiprocessing.get_context("spawn")
    ready = context.Event()
    process = context.Process(target=_relay, args=(hosts, seconds, ready), daemon=True)
    process.start()
    try:
        while not ready.wait(0.1):
            if not process.is_alive():
                raise RuntimeError("the relay did not start")
        bring_up(hosts)
        yield
    finally:
        process.kill()
        process.join()


def round_trip(address):
    """The median time that it takes to be refused by a closed port."""

    def knock():
        with socket.socket() as probe, contextlib.suppress(ConnectionRefusedError):
            probe.connect((address, _CLOSED_PORT))

    return statistics.median(timed(knock)[1] for _ in range(200))


def _relay(hosts, seconds, ready):
    devices = {socket.inet_aton(address): _tun_in(name) for address, name in hosts.items()}
    ready.set()
    held = collections.deque()
    while True:
        wait = max(0, held[0][0] - time.perf_counter()) if held else None
        for source in select.select(devices.values(), [], [], wait)[0]:
            packet = os.read(source, MTU)
            is_ipv4 = packet[0] >> 4 == 4
            if is_ipv4 and (target := devices.get(packet[16:20])):
                held.append((time.perf_counter() + seconds, target, packet))
        while held and held[0][0] <= time.perf_counter():
            _, target, packet = held.popleft()
            os.write(target, packet)


def _tun_in(name):
    enter(name)
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"eth0", _IFF_TUN | _IFF_NO_PI))
    return device
