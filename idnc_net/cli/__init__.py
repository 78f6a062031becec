"""The `idnc` command. `main` picks a module of `commands`, and `loader` builds its options."""
