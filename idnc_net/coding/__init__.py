"""The theory of instantly decodable network coding: model, solvers, bounds and encoders.

A `LossMatrix` says which receiver wants which packet, and an `Encoder` turns it into coding sets:
the packets to XOR into each repair. To add an encoder, start at `Encoder`. docs/theory.md cites
"the paper" and defines its symbols. Names load on first use, so that a command pays only for what
it needs.
"""

from idnc_net.exports import lazy_exports

__getattr__, __dir__ = lazy_exports(__name__)
