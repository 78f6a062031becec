"""Lets a package offer its public names without importing their modules until they are used.

The names are listed once, in the package's `__init__.pyi`, which is also what type checkers read.
"""

import functools
import importlib
import sys
from collections.abc import Callable


def lazy_exports(package: str) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The package's `__getattr__`, which also gives its `__all__`, and its `__dir__`."""

    def load(name: str) -> object:
        if name == "__all__":
            return sorted(_homes(package))
        if name not in _homes(package):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(_homes(package)[name]), name)
        setattr(sys.modules[package], name, value)
        return value

    return load, lambda: sorted(_homes(package))


@functools.cache
def _homes(package: str) -> dict[str, str]:
    """The module that each name in the package's stub is imported from."""
    import ast
    import pkgutil

    stub = ast.parse(pkgutil.get_data(package, "__init__.pyi") or b"")
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    return {alias.name: str(node.module) for node in imports for alias in node.names}
