"""The patterns of `--exclude`."""

import fnmatch
import os
import re
from collections.abc import Iterable

from idnc_net.errors import InputError


class Exclusion:
    """Shell patterns.

    One without a slash matches a name anywhere. One with a slash matches the end of a path; a
    leading `/` or `./` ties it to the directory being sent. A trailing slash means directories.
    """

    def __init__(self, patterns: Iterable[str]) -> None:
        self._rules: list[tuple[re.Pattern[str], bool, bool]] = []
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            anchored = pattern.startswith(("/", "./"))
            body = pattern.removeprefix("./").strip("/")
            if not body:
                raise InputError(f"the exclude pattern {pattern!r} names nothing")
            expression = ("" if anchored else "(?s:.*/)?") + fnmatch.translate(body)
            by_path = anchored or "/" in body
            self._rules.append((re.compile(expression), by_path, pattern.endswith("/")))

    def __bool__(self) -> bool:
        return bool(self._rules)

    def matches(self, path: bytes, inner: bytes, is_directory: bool) -> bool:
        """`path` is where the entry would land; `inner` is its path in the directory being sent."""
        paths = os.fsdecode(path), os.fsdecode(inner)
        name = paths[0].rpartition("/")[2]
        return any(
            any(map(rule.match, paths)) if by_path else rule.match(name)
            for rule, by_path, only_directories in self._rules
            if is_directory or not only_directories
        )
