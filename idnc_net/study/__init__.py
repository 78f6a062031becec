"""Offline work: state files, simulation and the closed forms that check it.

Names load on first use, so that a command pays only for what it needs.
"""

from idnc_net.exports import lazy_exports

__getattr__, __dir__ = lazy_exports(__name__)
