"""Receives a tree into a directory. Start at `destination`, then `tree`.

Files are written to a stage (`staging`) and get their names only when all are complete (`install`).
Before any data is sent, `comparison` finds what is up to date, `obstacles` and `preflight` refuse
what cannot be stored, and `resume` and `salvage` find what an interrupted transfer left.
"""
