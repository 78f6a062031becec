"""Run tshark with the dissector, and write capture files for it."""

import json
import os
import struct
import subprocess
from pathlib import Path

DISSECTOR = Path(__file__).parents[2] / "tools/wireshark/idnc.lua"
INFO = "_ws.col.Info"


def dissect(capture: Path, *fields: str, where: str = "udp") -> list[dict[str, list[str]]]:
    """For each frame, all values of each field. Any Lua error fails the test."""
    names = [INFO, "_ws.lua.error", *(f"idnc.{field}" for field in fields)]
    command = ["tshark", "-n", "-X", f"lua_script:{DISSECTOR}", "-r", capture, "-Y", where]
    command += ["-T", "json", *(word for name in names for word in ("-e", name))]
    # Another home keeps out the user's preferences, and an installed copy of the dissector.
    environment = {"PATH": os.environ["PATH"], "HOME": str(capture.parent)}
    done = subprocess.run(command, capture_output=True, env=environment, timeout=100)
    assert done.returncode == 0 and b"Lua" not in done.stderr, done.stderr
    frames = []
    for frame in json.loads(done.stdout):
        layers = frame["_source"]["layers"]
        info = layers.get(INFO) or layers.get(INFO.lower(), [""])  # Lower case from 4.2 on.
        assert "_ws.lua.error" not in layers, layers
        frames.append({"info": info[0]} | {f: layers.get(f"idnc.{f}", []) for f in fields})
    return frames


def write_capture(path: Path, datagrams, port: int = 7368) -> Path:
    """A pcap file of raw IPv4. A datagram is its bytes, or (its bytes, how many were captured)."""
    records = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 2**18, 101)]
    for datagram in datagrams:
        data, kept = datagram if isinstance(datagram, tuple) else (datagram, len(datagram))
        ip = struct.pack(">BxH4xBB2xII", 0x45, 28 + len(data), 64, 17, 0x7F000001, 0x7F000001)
        udp = struct.pack(">4H", 50000, port, 8 + len(data), 0)
        records += [struct.pack("<8xII", 28 + kept, 28 + len(data)), ip, udp, data[:kept]]
    path.write_bytes(b"".join(records))
    return path
