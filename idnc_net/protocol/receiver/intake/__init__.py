"""Where a receiver's windows go: to a disk or a pipe, or to a reader of messages."""
