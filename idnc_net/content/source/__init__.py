"""The sender's files: finding, reading and watching them. Start reading at `tree`."""
