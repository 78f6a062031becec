"""Finds the blocks of a transfer in the files that a receiver already has."""
