"""What a running command deals with: signals, standard input, hooks, metrics and systemd."""
