"""The commands that the manual and the files in deploy/ tell an operator to run.

Checks read them from there, so that what is tested is what people are told.
"""

import re

from tools.environments import CHECKOUT


def manual_steps() -> str:
    """The shell block of the operator's guide that installs the daemons under systemd."""
    page = (CHECKOUT / "docs/operations.md").read_text()
    (block,) = (b for b in re.findall(r"```sh\n(.*?)```", page, re.DOTALL) if "sysusers" in b)
    return block


def commented_steps(name: str) -> str:
    """The indented commands in the comments of a file in deploy/."""
    text = (CHECKOUT / "deploy" / name).read_text()
    return "\n".join(re.findall(r"^#     (.*)$", text, re.MULTILINE))
