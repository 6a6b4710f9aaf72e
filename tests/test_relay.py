"""The delayed links of the network benchmark."""

import contextlib
import os
import subprocess

import pytest

from benchmarks.namespaces import call_in, new_hosts
from benchmarks.relay import relayed, round_trip


def test_the_relay_delays_packets_both_ways():
    with contextlib.ExitStack() as stack:
        try:
            os.close(os.open("/dev/net/tun", os.O_RDWR))
            hosts = stack.enter_context(new_hosts(2))
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("this needs root, iproute2 and a kernel with tun devices")
        stack.enter_context(relayed(hosts, seconds=0.001))
        first, second = hosts
        assert call_in(hosts[first], round_trip, second) >= 0.002  # However busy the machine.
