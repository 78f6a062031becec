"""Senders and receivers joined in memory and run in virtual time, for tests and tools."""
