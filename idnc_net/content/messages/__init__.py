"""Live messages: packing them into packets, and delivering each one once."""
