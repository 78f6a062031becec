"""The built-in encoders. Get one from `registry.get_encoder`; `Encoder` says how to add one."""
