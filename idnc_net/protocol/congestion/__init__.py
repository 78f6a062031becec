"""Rate control: how fast a sender may go. Start reading at `controller`."""
