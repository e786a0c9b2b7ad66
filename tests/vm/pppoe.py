"""Holds one end of a PPPoE session in the kernel, as pppd does once it has negotiated it.

Arguments: the Ethernet interface, the far end's address, and the name for the PPP interface.
"""
import ctypes
import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys

AF_PPPOX, SESSION = 24, 1
GET_CHANNEL, ATTACH_CHANNEL, NEW_UNIT, CONNECT = 0x80047437, 0x40047438, 0xC004743E, 0x4004743A

ethernet, far_end, name = sys.argv[1:]
session = socket.socket(AF_PPPOX, socket.SOCK_STREAM, 0)
address = struct.pack("=HI", AF_PPPOX, 0) + struct.pack("!H6s16s", SESSION, bytes.fromhex(far_end.replace(":", "")), ethernet.encode())
assert ctypes.CDLL(None).connect(session.fileno(), address, len(address)) == 0
channel, unit = os.open("/dev/ppp", os.O_RDWR), os.open("/dev/ppp", os.O_RDWR)
fcntl.ioctl(channel, ATTACH_CHANNEL, fcntl.ioctl(session, GET_CHANNEL, bytes(4)))
number = fcntl.ioctl(unit, NEW_UNIT, struct.pack("i", -1))
fcntl.ioctl(channel, CONNECT, number)
subprocess.run(["ip", "link", "set", f"ppp{struct.unpack('i', number)[0]}", "name", name, "mtu", "1492", "up"], check=True)
signal.pause()
