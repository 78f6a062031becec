"""Reliable multicast, repaired with instantly decodable network coding.

`__init__.pyi` lists the names of `__all__`. They are the public API, with those of `coding`,
`study` and `testing`. Each is imported on first use, so that a command loads only what it needs.
"""

from idnc_net.exports import lazy_exports

__getattr__, __dir__ = lazy_exports(__name__)
