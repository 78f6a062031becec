"""Print the monotonic clock when the first full frame crosses an interface.

It runs as a script in the LAN's switch, and leaves at once so that it costs the race nothing.
"""

import socket
import sys
import time

ALL_PROTOCOLS = 3
FULL = 1300
"""Bytes. A frame of idnc's control messages is shorter."""

if __name__ == "__main__":
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        tap.bind((sys.argv[1], ALL_PROTOCOLS))
        print("listening", file=sys.stderr, flush=True)
        while len(tap.recv(FULL)) < FULL:
            pass
        print(time.monotonic(), flush=True)
