"""Files, directories and mounts, the same on every platform."""
