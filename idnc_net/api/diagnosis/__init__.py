"""`status` and `doctor`: who is on a group, and why nothing arrives."""
