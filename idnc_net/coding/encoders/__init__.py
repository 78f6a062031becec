"""The built-in encoders besides `packing`, which solvers use. `Encoder` says how to add one."""
