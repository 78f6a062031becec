"""The batched data path, which only Linux has."""
