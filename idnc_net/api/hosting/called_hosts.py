"""The hosts that `--to` names: read from the options, and looked up while the sender runs."""

import asyncio
import re
from collections.abc import Iterable, Iterator
from functools import partial
from ipaddress import ip_address

from idnc_net.datagrams import Address
from idnc_net.errors import InputError
from idnc_net.net.driver import Driver
from idnc_net.net.settings import Network
from idnc_net.net.system.names import literal_address, look_up, split_port
from idnc_net.protocol import limits
from idnc_net.protocol.events import Notice
from idnc_net.protocol.sender.machine import Sender
from idnc_net.text import encoding_of, printable, read_file, unix_lines

_LARGEST_FILE = 4 * 2**20
_LOOK_UPS_AT_ONCE = 32
_RETRY_EVERY, _REFRESH_EVERY = 5.0, 60.0
"""Seconds until a name is looked up again, after a failure and after a success."""
_SEPARATORS = re.compile(r"[\s,;]+")
_QUOTES = "\"'\u201c\u201d\u2018\u2019"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_NAME = re.compile(r"\w[\w.-]{0,252}")
_NUMBERS = re.compile(r"(\d+|0x[\da-f]+)(\.(\d*|0x[\da-f]+))*", re.IGNORECASE)


class CalledHosts:
    """Raises InputError for anything that cannot be a host. Keeps addresses between senders."""

    def __init__(self, to: str | Iterable[str], network: Network) -> None:
        self._network = network
        self._hosts: dict[str, Address] = {}
        for text, where in _entries([to] if isinstance(to, str) else to):
            host = self._parse(text, where)
            self._hosts.setdefault(host[0] if host[1] == network.port else text, host)
        if len(self._hosts) > limits.MAX_RECEIVERS:
            raise InputError(f"--to names more than {limits.MAX_RECEIVERS:,} hosts")
        self._found: dict[str, list[Address]] = {}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._hosts)

    async def follow(self, driver: Driver[Sender]) -> None:
        """Tell the sender where each host is, until cancelled. No name waits for another."""
        turns = asyncio.Semaphore(_LOOK_UPS_AT_ONCE)
        async with asyncio.TaskGroup() as tasks:
            for name, (host, port) in self._hosts.items():
                if address := literal_address(host, ipv6=self._network.ipv6):
                    self._found[name] = [(address, port)]
                else:
                    tasks.create_task(self._follow_name(name, driver, turns))
            driver.apply(partial(driver.machine.locate, self._found))

    async def _follow_name(
        self, name: str, driver: Driver[Sender], turns: asyncio.Semaphore
    ) -> None:
        (host, port), ipv6 = self._hosts[name], self._network.ipv6
        while True:
            try:
                async with turns:
                    found = [(address, port) for address in await look_up(host, ipv6=ipv6)]
            except (OSError, ValueError) as error:
                if name not in self._found:
                    cause = getattr(error, "strerror", None) or error
                    message = f"cannot find an IPv{6 if ipv6 else 4} address for {name}: {cause}"
                    driver.emit(Notice("unknown-host", message))
                found = self._found.get(name, [])  # The last address is still the best guess.
            if found != self._found.get(name):
                self._found[name] = found
                driver.apply(partial(driver.machine.locate, {name: found}))
            await asyncio.sleep(_REFRESH_EVERY if found else _RETRY_EVERY)

    def _parse(self, text: str, where: str) -> Address:
        network, what = self._network, f"{where}: {printable(text, 80)!r}"
        # Lists that were made for ssh name a user too.
        if (split := split_port(text.rpartition("@")[2], network.port)) is None:
            raise InputError(f"{what} is not HOST or HOST:PORT")
        host, port = split
        if literal := literal_address(host, ipv6=network.ipv6):
            if ip_address(literal).is_multicast or ip_address(literal).is_unspecified:
                raise InputError(f"{what} is not the address of one host")
            return literal, port
        if literal_address(host, ipv6=not network.ipv6):
            version = 6 if network.ipv6 else 4
            raise InputError(f"{what} is no IPv{version} address, as the group {network.group} is")
        # The system would read 10.0.5 as 10.0.0.5, and 010 as 8.
        if _NUMBERS.fullmatch(host) or not _NAME.fullmatch(host):
            raise InputError(f"{what} is neither a host's name nor an address")
        return host.lower(), port


def _entries(values: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each host as it was written, and where."""
    for value in values:
        if not isinstance(value, str) or not _words(value):
            raise InputError(f"--to needs a host or @FILE, not {value!r}")
        if value.startswith("@"):
            yield from _read(value[1:])
        else:
            yield from ((word, "--to") for word in _words(value))


def _read(path: str) -> list[tuple[str, str]]:
    data, shown = read_file(path, _LARGEST_FILE + 1, "the list of hosts"), printable(path)
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{shown} is too large for a list of hosts")
    entries = []
    for number, line in enumerate(
        unix_lines(data.decode(encoding_of(data), "replace")).split("\n")
    ):
        words, where = _words(line.partition("#")[0]), f"{shown}, line {number + 1}"
        if len(words) > 1:
            raise InputError(
                f"{where}: {printable(line.strip(), 80)!r} is more than one word; write one host "
                "a line, and begin a remark with #"
            )
        entries += [(word, where) for word in words]
    if not entries:
        raise InputError(f"{shown} names no host")
    return entries


def _words(text: str) -> list[str]:
    words = (word.strip(_QUOTES) for word in _SEPARATORS.split(text.translate(_INVISIBLE)))
    return [word for word in words if word]
