"""Sends files, trees and streams once."""

import asyncio
import logging
import os
import threading
from collections.abc import Iterable, Sequence
from contextlib import AsyncExitStack, ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

from idnc_net.api.hosting.host import Host
from idnc_net.api.hosting.sender import open_sender, result_of
from idnc_net.api.options import Listener, PathLike, SendOptions, takes
from idnc_net.content.manifest import Kind
from idnc_net.content.source.listing import Listing
from idnc_net.content.source.tree import TreeSource
from idnc_net.errors import InputError
from idnc_net.net.workers import in_thread, stop_task
from idnc_net.protocol.events import Event, Notice, SendResult, SendStarted
from idnc_net.protocol.sender.supply.base import Supply
from idnc_net.protocol.sender.supply.files import FileSupply
from idnc_net.protocol.sender.supply.pipe import PipeSupply
from idnc_net.protocol.settings import SenderSettings

log = logging.getLogger(__name__)
_WARNINGS_SHOWN = 100
_JOINING_SECONDS = 0.3
"""Receivers that are already running join within this time, which hashing would lengthen."""


@takes(SendOptions)
async def send(options: SendOptions) -> SendResult:
    """Send files and directories, or a binary stream, to every receiver on the group.

    The options are those of `idnc send`. Setting `start` ends the wait for receivers. A shortfall
    is a result whose `ok` is false; bad input raises InputError, and a source that fails while it
    is being sent raises TransferError.
    """
    return await send_with(options)


async def send_with(options: SendOptions) -> SendResult:
    """`send`, for a caller who has its options as one object."""
    paths, settings = options.paths, SenderSettings.of(options)
    listener: Listener = options.tell
    host = await Host.attach(options)
    async with AsyncExitStack() as stack:
        supply: Supply
        if hasattr(paths, "read"):
            from idnc_net.content.pipe import PipeSource

            pipe = PipeSource(cast(BinaryIO, paths), options.stream_name)
            stack.callback(pipe.close)
            supply, is_sent = PipeSupply(pipe), partial(_is_stream, cast(BinaryIO, paths))
        else:
            tree = await _scan([paths] if isinstance(paths, str | os.PathLike) else paths, options)
            stack.callback(tree.close)
            if options.maps or Kind.IMAGE in tree.listing.columns.kinds:
                from idnc_net.api.imaging import prepare_images

                await prepare_images(tree, options, stack.enter_context(ExitStack()))
            spare = tree.skipped or tree.listing.columns.holes or any(tree.listing.identities)
            supply = FileSupply(tree, skips=bool(tree.skipped), needed_whole=not spare)
            is_sent = partial(_is_listed, tree.listing)
            listener = _hash_while_waiting(tree, listener, stack)
        if options.record is not None:
            from idnc_net.api.recording import recording

            recorder = recording(Path(options.record), is_sent, listener)
            listener = await stack.enter_async_context(recorder)
        sender = open_sender(supply, settings, host, listener, start=options.start)
        return await result_of(await stack.enter_async_context(sender))


def checked_path(path: PathLike) -> Path:
    """The path of something to send. An empty one raises InputError."""
    if not os.fspath(path):  # Path("") is the working directory, which nobody means.
        raise InputError("a path is empty")
    return Path(path)


def tell_skipped(warnings: Sequence[str], listener: Listener) -> None:
    """Pass on the first warnings about entries that are left out, and count the rest."""
    for message in warnings[:_WARNINGS_SHOWN]:
        listener(Notice("skipped", message))
    if (more := len(warnings) - _WARNINGS_SHOWN) > 0:
        listener(Notice("skipped", f"{more:,} more entries are skipped and not listed"))


async def _scan(paths: Iterable[PathLike], options: SendOptions) -> TreeSource:
    """List the trees off the event loop."""
    roots, stop = [checked_path(path) for path in paths], threading.Event()
    warnings: list[str] = []
    exclude, checksum = options.exclude, options.checksum
    build = partial(
        TreeSource, roots, exclude=exclude, checksum=checksum, warn=warnings.append, stop=stop
    )
    source = await in_thread(build, stop.set)
    log.debug("listed %d entries to send", len(source.listing.columns.sizes))
    tell_skipped(warnings, options.tell)
    return source


def _hash_while_waiting(source: TreeSource, listener: Listener, stack: AsyncExitStack) -> Listener:
    """Let the source hash files during the wait for receivers, when there is nothing else to do."""
    started = threading.Event()

    def learn() -> None:
        if not started.wait(_JOINING_SECONDS):
            source.learn(started)

    learner = asyncio.create_task(in_thread(learn, started.set))
    stack.push_async_callback(stop_task, learner)

    def relay(event: Event) -> None:
        if isinstance(event, SendStarted):
            started.set()
        listener(event)

    return relay


def _is_stream(stream: BinaryIO, status: os.stat_result) -> bool:
    return hasattr(stream, "fileno") and os.path.samestat(os.fstat(stream.fileno()), status)


def _is_listed(listing: Listing, status: os.stat_result) -> bool:
    for index, size in enumerate(listing.columns.sizes):
        if size == status.st_size and listing.columns.kinds[index] == Kind.FILE:
            with suppress(OSError):  # A file that has vanished says nothing about the others.
                if os.path.samestat(os.stat(listing.location(index)), status):
                    return True
    return False
