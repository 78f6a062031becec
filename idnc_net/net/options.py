"""The numbers of socket options.

Which of them the socket module names depends on the headers that Python was built with, so each
has its number here as well: for Linux, for Windows, and for macOS and the BSDs.
"""

import socket
import sys


def _number(name: str, linux: int, windows: int, bsd: int) -> int:
    return int(getattr(socket, name, {"linux": linux, "win32": windows}.get(sys.platform, bsd)))


IP, UDP, IPV6 = 0, 17, 41

IP_TOS = _number("IP_TOS", 1, 3, 3)
IP_MULTICAST_IF = _number("IP_MULTICAST_IF", 32, 9, 9)
IP_MULTICAST_TTL = _number("IP_MULTICAST_TTL", 33, 10, 10)
IP_MULTICAST_LOOP = _number("IP_MULTICAST_LOOP", 34, 11, 11)
IP_ADD_MEMBERSHIP = _number("IP_ADD_MEMBERSHIP", 35, 12, 12)
IP_DROP_MEMBERSHIP = _number("IP_DROP_MEMBERSHIP", 36, 13, 13)
IP_PKTINFO = _number("IP_PKTINFO", 8, 19, 26)

IPV6_MULTICAST_IF = _number("IPV6_MULTICAST_IF", 17, 9, 9)
IPV6_MULTICAST_HOPS = _number("IPV6_MULTICAST_HOPS", 18, 10, 10)
IPV6_MULTICAST_LOOP = _number("IPV6_MULTICAST_LOOP", 19, 11, 11)
IPV6_JOIN_GROUP = _number("IPV6_JOIN_GROUP", 20, 12, 12)
IPV6_LEAVE_GROUP = _number("IPV6_LEAVE_GROUP", 21, 13, 13)
IPV6_V6ONLY = _number("IPV6_V6ONLY", 26, 27, 27)
IPV6_TCLASS = _number("IPV6_TCLASS", 67, 39, 36)
IPV6_RECVPKTINFO = _number("IPV6_RECVPKTINFO", 49, 19, 61)
IPV6_PKTINFO = _number("IPV6_PKTINFO", 50, 19, 46)

MCAST_JOIN_SOURCE_GROUP = _number("MCAST_JOIN_SOURCE_GROUP", 46, 45, 82)
MCAST_LEAVE_SOURCE_GROUP = _number("MCAST_LEAVE_SOURCE_GROUP", 47, 46, 83)

# Only Linux has these.
SO_BINDTODEVICE, SO_RCVBUFFORCE, SO_TIMESTAMPNS, SO_MEMINFO = 25, 33, 35, 55
IP_MTU_DISCOVER, IP_ORIGDSTADDR, IP_MULTICAST_ALL = 10, 20, 49
IPV6_MTU_DISCOVER, IPV6_MULTICAST_ALL = 23, 29
PMTUDISC_DO = 2
UDP_SEGMENT, UDP_GRO = 103, 104
