"""The bytes on the wire: packets, control messages, their checks, and sealing."""
