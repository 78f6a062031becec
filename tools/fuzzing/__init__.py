"""The targets of `python -m tools.fuzz`."""
