"""`idnc keygen`."""

import shlex
from pathlib import Path
from typing import Annotated

import idnc_net
from idnc_net.cli.output import log
from idnc_net.errors import InputError
from idnc_net.flags import Argument


def command(file: Annotated[Path, Argument("FILE", "This file must not exist yet.")]) -> None:
    """Write a new group key that only you can read."""
    if str(file) == "-":
        raise InputError("a key is never printed. Name a file for it, such as group.key")
    idnc_net.generate_key(file)
    log.info(f"Wrote a new group key to {file}.")
    log.info(f"Copy it privately to every machine, and pass --key-file {shlex.quote(file.name)}")
