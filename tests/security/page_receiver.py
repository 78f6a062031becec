"""A receiver written from docs/protocol.md alone. It must never import the product.

It trusts its sender, keeps everything in memory and measures nothing for rate control.
"""

import itertools
import os
import re
import secrets
import struct
import zlib
from collections import Counter

import msgpack
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from tests.security import page_formats as formats
from tests.security.page_formats import number

ALL_LATER = 2**63
BUNDLES, GAPS, INDEX, DRY_RUN = 2, 4, 8, 16


class Framing:
    def __init__(self, key: bytes | None) -> None:
        self._key, self._nonce, self._counter = key, os.urandom(4), secrets.randbits(63)

    def _cipher(self, transfer: bytes, direction: bytes) -> AESGCM:
        return AESGCM(HKDF(SHA256(), 32, transfer, b"idnc-net 1 " + direction).derive(self._key))

    def unwrap(self, datagram: bytes) -> tuple[int, bytes, bytes]:
        """The kind, the transfer id, and the plain datagram from offset 16 on."""
        prefix, kind, transfer = datagram[:12], datagram[3], datagram[4:12]
        assert prefix[:3] == (b"IS\1" if self._key else b"IN\1")
        if self._key:
            cipher = self._cipher(transfer, b"from sender")
            return kind, transfer, cipher.decrypt(datagram[12:24], datagram[24:], prefix)
        if kind == 0:
            assert number(datagram[12:16]) == zlib.crc32(prefix + datagram[16:])
        else:
            assert sum(number(datagram[n : n + 4]) for n in range(0, len(datagram), 4)) % 2**32 == 0
        return kind, transfer, datagram[16:]

    def wrap(self, transfer: bytes, message: dict) -> bytes:
        prefix, body = (b"IS\1\0" if self._key else b"IN\1\0") + transfer, msgpack.packb(message)
        if not self._key:
            return prefix + struct.pack("<I", zlib.crc32(prefix + body)) + body
        self._counter += 1
        nonce = self._nonce + struct.pack("<Q", self._counter)
        return prefix + nonce + self._cipher(transfer, b"to sender").encrypt(nonce, body, prefix)


class Window:
    """Equations over GF(2), kept reduced: pivot packet -> (set as a mask, XOR as an integer)."""

    def __init__(self) -> None:
        self.rows: dict[int, tuple[int, int]] = {}
        self.rebuilt: int | None = None  # The packets that were made here, as a mask.

    def add(self, mask: int, value: int, storing: bool) -> bool:
        for pivot, (other_mask, other_value) in self.rows.items():
            if mask >> pivot & 1:
                mask, value = mask ^ other_mask, value ^ other_value
        if not mask or (mask.bit_count() > 1 and not storing):
            return False
        new = mask.bit_length() - 1
        for pivot, (other_mask, other_value) in self.rows.items():
            if other_mask >> new & 1:
                self.rows[pivot] = other_mask ^ mask, other_value ^ value
        self.rows[new] = mask, value
        return True

    def wants(self, packets: int) -> int:
        decoded = sum(mask for mask, _ in self.rows.values() if mask.bit_count() == 1)
        return 2**packets - 1 - decoded

    def packets(self, first: int, end: int, width: int) -> list[bytes]:
        return [self.rows[n][1].to_bytes(width, "little") for n in range(first, end)]


class Stream:
    """The bytes of a transfer of files, and which of them are here."""

    def __init__(self, size: int) -> None:
        self.data, self.have, self.counts = bytearray(size), bytearray(size), Counter()

    def put(self, start: int, data: bytes, origin: str) -> None:
        end = start + len(data)
        self.counts[origin] += self.have.count(0, start, end)
        self.data[start:end], self.have[start:end] = data, b"\1" * len(data)

    def holds(self, start: int, end: int) -> bool:
        return self.have.find(0, start, end) < 0

    def pages(self, start: int) -> list[list]:
        gaps = re.compile(b"\0+").finditer(self.have, start)
        bounds, pages = [bound for gap in gaps for bound in gap.span()], []
        while not pages or not pages[-1][3]:
            told, bounds = bounds[:100], bounds[100:]
            end = bounds[0] if bounds else len(self.have) or 1
            pages.append([start, end, told, not bounds or len(pages) == 7])
            start = end
        return pages


class PageReceiver:
    """Without `features` it stands for the first release. `old` has its files, by their paths."""

    def __init__(self, key: bytes | None = None, features: int = 0, old=None) -> None:
        self.framing, self.id = Framing(key), secrets.randbits(64)
        self.features, self.old = features, old or {}
        self.transfer = self.sender = self.content = self.token = self.layout = None
        self.stage, self.end, self.latest_poll, self.dismissed = 0, ALL_LATER, -1, False
        self.gained = self.repaired = 0
        self.windows: dict[int, Window] = {}
        self.done: set[int] = set()
        self.parts: dict[int, list[bytes]] = {}  # Of the manifest, a pipe or messages.
        self.indexes, self.gathered_from = range(0), ALL_LATER
        self.comparing = self.queried = False
        self.missing: list[tuple[int, bytes]] = []
        self.seen = Counter()
        """What it has done, for the tests to look at."""

    def handle(self, datagram: bytes, host: str) -> list[bytes]:
        """Take a datagram; returns those to send to `self.sender`."""
        kind, transfer, body = self.framing.unwrap(datagram)
        if kind:
            self._packet(kind, body)
            return []
        message = msgpack.unpackb(body)
        what, ours = message["type"], message.get("id") == self.id
        if what == "announce":
            self.transfer, self.sender = transfer, (host, message["port"])
            self.content = message["content"]
        elif what == "admit" and ours:
            self.token = message["token"]
        elif what == "welcome" and ours and not self.layout:
            self._welcomed(message)
        elif what == "poll" and self.layout:
            return self._polled(message)
        elif what == "query-gaps" and ours:
            return self._queried(message)
        elif what == "end" or (what == "dismiss" and ours):
            assert self.stage == 5, message
            self.dismissed = True
        return self.speak()

    def speak(self, **more: object) -> list[bytes]:
        if self.transfer is None or self.dismissed:
            return []
        if self.token is None:
            join = {"id": self.id, "name": "page", "datagram": 1472, "place": b"", "unicast": False}
            join |= {"features": self.features} if self.features else {}
            return [self.framing.wrap(self.transfer, {"type": "join", **join})]
        if self.layout:
            more |= {"need": self._need(), "gained": self.gained}
        if self.features and self.stage >= 3:
            counts = self.stream.counts
            more |= {"comparing": self.comparing, "partial": counts["reused"] > 0}
            more |= {"held": counts.total()} if self.comparing or counts["reused"] else {}
            if self.stage == 5:
                forecast = self.stream.have.count(0)
                more |= {"reused": counts["reused"], "fetched": counts["fetched"] + forecast}
        return [self._report(**more)]

    def _report(self, **fields: object) -> bytes:
        report = {"type": "report", "token": self.token, "stage": self.stage, **fields}
        return self.framing.wrap(self.transfer, report)

    def _welcomed(self, welcome: dict) -> None:
        assert not welcome.get("features", 0) & ~self.features
        self.layout, self.full = welcome, welcome["packet_size"] * welcome["window"]
        self.dry_run, uses = welcome.get("features", 0) & DRY_RUN, welcome.get("uses", 0)
        self.manifest_windows = first = -(-welcome.get("manifest", 0) // self.full)
        self.stream = Stream(welcome.get("size", 0))
        if self.content == "files":
            self.end = end = first + -(-welcome["size"] // self.full)
            self.indexes = range(2 * end + first, 3 * end) if uses & INDEX else range(0)
            self.gathered_from = 3 * end if uses & GAPS else ALL_LATER
        self.stage = 3 if self.content == "messages" else 1

    def _need(self) -> list[int]:
        edges, floor = set(), self.gathered_from
        ranges = [(self.layout.get("start", 0), self.end), (floor, ALL_LATER)]
        ranges += [(index, index + 1) for index in self.indexes]
        ranges += [(n, n + 1) for n in self.done if n < 3 * self.end or n >= floor]
        for start, end in ranges:
            edges ^= {start} ^ {end}
        return sorted(edges)

    def _kind(self, index: int) -> str:
        if index < self.manifest_windows:
            return "manifest"
        if self.content != "files":
            return self.content
        return ("plain", "packed", "index", "gathered")[min(3, index // self.end)]

    def _needs(self, index: int) -> bool:
        if self._kind(index) == "packed" and self.layout.get("uses", 0) & BUNDLES:
            index -= self.end
        return sum(edge <= index for edge in self._need()) % 2 == 1

    def _span(self, index: int) -> tuple[int, int]:
        start = (index % self.end - self.manifest_windows) * self.full
        return start, min(start + self.full, self.layout["size"])

    def _packet(self, kind: int, body: bytes) -> None:
        index, packet, length = struct.unpack_from("<IHH", body)
        if not self.layout or not self._needs(index):
            return
        payload, trailer = body[8 : 8 + length], body[8 + length :]
        listed = (n for (n,) in struct.iter_unpack("<H", trailer)) if kind == 2 else ()
        mask = {1: 1 << packet, 2: sum(1 << n for n in listed if n != 65535), 3: number(trailer)}
        window = self.windows.setdefault(index, Window())
        if window.add(mask[kind], number(payload), self.layout.get("storing", False)):
            self.gained += 1
            self.repaired += kind != 1
            self.seen["decoded with rebuilt packets"] += bool(mask[kind] & (window.rebuilt or 0))

    def _polled(self, poll: dict) -> list[bytes]:
        if poll["number"] <= self.latest_poll:
            return []
        self.latest_poll, self.end, answers = poll["number"], poll.get("end", self.end), []
        tables = dict(poll.get("tables", [])) if self.features & BUNDLES else {}
        for index, packets, size, digest, *_ in poll.get("ask", []):
            if self._needs(index):
                need, wants = self._asked(index, packets, size, digest, tables.get(index, 0))
                bitmap = b"\0" + wants.to_bytes(-(-packets // 8), "little") if need else b""
                answers += [[index, need, bitmap]] * self._needs(index)
        self._go_on()
        if "only" in poll and self.layout["member"] not in poll["only"]:
            return []
        return self.speak(poll=poll["number"], answers=answers)

    def _queried(self, query: dict) -> list[bytes]:
        self.queried, self.gathered_from = True, max(self.gathered_from, query["first"])
        pages = [self._report(gaps=page) for page in self.stream.pages(query["start"])]
        self.seen["most pages"] = max(self.seen["most pages"], len(pages))
        self._go_on()
        return pages if self.stage == 3 else self.speak()

    def _asked(self, index: int, packets: int, size: int, digest: bytes, table: int):
        """Use the window if it is whole. Returns the repairs and the packets that it lacks."""
        window, kind = self.windows.setdefault(index, Window()), self._kind(index)
        width = self.layout["packet_size"]
        early = kind != "manifest" and (self.stage != 3 or self.comparing != (kind == "index"))
        if early or (kind == "gathered" and not self.queried):
            return 0, 0
        if kind == "index" and window.rebuilt is None:
            window.rebuilt = 0
            own = formats.write_index([self._own(*block) for block in self._blocks(index)])
            if blake3(own).digest() == digest:
                self.seen["own index"] += 1
                self._compare(index, own)
                return 0, 0
        if table and window.rebuilt is None and self.stream.counts["reused"]:
            first = (size - table) // width
            if lacking := window.wants(packets) >> first << first:
                self.seen["table NACK"] += 1
                return lacking.bit_count(), lacking
            end = b"".join(window.packets(first, packets, width))[: size - first * width]
            self._rebuild(window, size, formats.read_table(end[-table:]))
        if need := packets - len(window.rows):
            return need, window.wants(packets)
        parts = window.packets(0, packets, width)
        if kind != "messages":
            parts = [b"".join(parts)[:size]]
            assert blake3(parts[0]).digest() == digest
        self.seen[kind] += 1
        self._use(index, parts, table)
        return 0, 0

    def _rebuild(self, window: Window, size: int, frames: list[formats.Frame]) -> None:
        guess, stream, width = Stream(size), self.stream, self.layout["packet_size"]
        for frame in frames:
            if all(stream.holds(*extent) for extent in frame.extents):
                data = b"".join(stream.data[start:end] for start, end in frame.extents)
                if stored := frame.rebuild(data):
                    guess.put(frame.start, stored, "rebuilt")
                    self.seen[f"rebuilt by method {frame.method}"] += 1
        window.rebuilt = 0
        for packet, start in enumerate(range(0, size, width)):
            if guess.holds(start, start + width):
                value = number(guess.data[start : start + width])
                window.rebuilt |= window.add(1 << packet, value, storing=True) << packet

    def _use(self, index: int, parts: list[bytes], table: int) -> None:
        kind, content = self._kind(index), parts[0]
        frames = formats.read_table(content[-table:]) if table else []
        self.seen.update(f"method {frame.method}" for frame in frames)
        self.done |= set() if kind == "packed" else {index}
        if kind == "index":
            self._compare(index, content)
        elif kind == "plain":
            self.stream.put(self._span(index)[0], content, "fetched")
        elif kind in ("packed", "gathered"):
            for frame in frames:
                data, origin = frame.unpack(content), "zeros" if frame.method == 2 else "fetched"
                for start, end in frame.extents:
                    self.stream.put(start, data[: end - start], origin)
                    data = data[end - start :]
        else:
            self.parts[index] = [frame.unpack(content) for frame in frames] or parts

    def _blocks(self, index: int) -> list[tuple[int, int]]:
        return formats.cut_blocks(self.entries, *self._span(index))

    def _own(self, start: int, end: int) -> bytes:
        """What our old file has in the place of this block."""
        entry = next(entry for entry in self.entries if entry.start <= start < entry.end)
        old = self.old.get("/".join(entry.path), b"")
        return old[start - entry.start : end - entry.start].ljust(end - start, b"\0")

    def _compare(self, index: int, content: bytes) -> None:
        self.done.add(index)
        blocks = self._blocks(index)
        theirs = formats.read_index(content, len(blocks))
        for (start, end), hashes in zip(blocks, theirs, strict=False):
            if not hashes:
                self.stream.put(start, bytes(end - start), "zeros")
            elif hashes == formats.hashes(own := self._own(start, end)):
                self.stream.put(start, own, "reused")
            else:
                self.missing.append((start, hashes))

    def _search(self) -> None:
        listed = {"/".join(entry.path) for entry in self.entries}
        for path in self.old.keys() - listed:
            found = formats.search(self.old[path], {hashes for _, hashes in self.missing})
            for start, hashes in self.missing:
                self.stream.put(start, found.get(hashes, b""), "reused")

    def _go_on(self) -> None:
        manifest = range(self.manifest_windows)
        if self.stage == 1 and self.done.issuperset(manifest):
            self.entries, holes = formats.read_manifest(
                b"".join(self.parts[n][0] for n in manifest)
            )
            for start, end in holes if self.features else ():
                self.stream.put(start, bytes(end - start), "holes")
            self.stage, self.comparing = 3, True
            self.done.update(() if self.old else self.indexes)
        if self.comparing and self.done.issuperset(self.indexes):
            self._search()
            self.comparing = False
            if not (self.stream.counts["reused"] or self.dry_run):
                self.gathered_from = ALL_LATER
        if self.stage != 3 or self.comparing:
            return
        for index in range(self.manifest_windows, self.end) if self.content == "files" else ():
            self.done.update([index] * self.stream.holds(*self._span(index)))
        if self.dry_run:
            self.stage = 5 if self.gathered_from == ALL_LATER else 3
        elif not any(edge < self.end for edge in self._need()):
            self.stage = 5

    def tree(self) -> dict:
        """A dict is a directory, bytes are a file, and text is a link's target."""
        directories = {(): {}}
        for kind, path, target, start, end in self.entries:
            value = target or bytes(self.stream.data[start:end])
            if kind == 1:
                value = directories[path] = {}
            elif kind == 4:
                windows = range(self.manifest_windows, self.end)
                value = b"".join(part for index in windows for part in self.parts[index])
            directories[path[:-1]][path[-1]] = value
        return directories[()]

    def messages(self) -> list[bytes]:
        pieces: dict[int, dict[int, bytes]] = {}
        for packet in itertools.chain(*self.parts.values()):
            check, first, before, _, count = struct.unpack_from("<IQIIB", packet)
            at = 21 + 2 * count
            for n, length in enumerate(struct.unpack_from(f"<{count}H", packet, 21)):
                pieces.setdefault(first + n, {})[0 if n else before] = packet[at : at + length]
                at += length
            assert check == zlib.crc32(packet[4:at])
        return [b"".join(p for _, p in sorted(pieces[n].items())) for n in sorted(pieces)]
