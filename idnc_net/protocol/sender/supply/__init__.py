"""Where a sender's windows come from: files, a pipe or messages."""
