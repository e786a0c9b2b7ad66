"""Runs pim-dm in the foreground, as its commands -start, -aisr and -aiigmp or -aimld would. Takes 4 or 6."""

import signal
import socket
import sys

from pimdm import Main
from pimdm.Interface import Interface
from pimdm.utils import checksum


def mend_ipv6_checksums():
    """pim-dm omits the pseudo-header (RFC 3973 §4.7.1). So the kernel makes and checks the sums in its stead."""
    enable = Interface._enable

    def enable_mended(interface):
        interface._send_socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_CHECKSUM, 2)
        receive = interface._receive

        def receive_mended(message, *rest):
            # It checks again, in its own way.
            kind, body = message[:2], message[4:]
            receive(kind + checksum(kind + bytes(2) + body).to_bytes(2, "big") + body, *rest)

        interface._receive = receive_mended
        enable(interface)

    Interface._enable = enable_mended


ipv6 = sys.argv[1] == "6"
if ipv6:
    mend_ipv6_checksums()
Main.main()
for name in "eth0", "eth1":
    Main.add_pim_interface(name, state_refresh_capable=True, ipv4=not ipv6, ipv6=ipv6)
Main.add_membership_interface("eth1", ipv4=not ipv6, ipv6=ipv6)
signal.pause()
