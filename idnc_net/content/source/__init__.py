"""Reads a tree for sending. `send` starts at `tree.TreeSource`, `serve` at `watch.TreeWatch`."""
