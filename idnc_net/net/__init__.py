"""Sockets, the emulated link, and the asyncio loop that drives the protocol.

`Network.attach` gives an `Attachment`, which opens `Port`s; `port.py` has both contracts.
`driver.drive` connects ports to a protocol machine.
"""
