"""The receiving end of transfers. Start reading at `machine.Station`."""
