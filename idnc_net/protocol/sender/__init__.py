"""The sending end of a transfer. Start reading at `machine.Sender`."""
