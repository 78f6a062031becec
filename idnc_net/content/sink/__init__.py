"""The receiver's files: staging, verifying and installing them. Start reading at `tree`."""
