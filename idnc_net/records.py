"""The standard `dataclass` decorator, at about half of its cost in start-up time.

The standard one compiles the source of each method that it adds. This one gives a class closures
for `__eq__`, `__hash__` and `__repr__`, which need no compiling and replace any that the class has.
Use it in every module that `idnc send` or `idnc receive` imports.
"""

import dataclasses
from dataclasses import field
from operator import attrgetter
from typing import TYPE_CHECKING

__all__ = ["dataclass", "field"]

if TYPE_CHECKING:
    from dataclasses import dataclass
else:

    def dataclass(cls=None, /, *, eq=True, repr=True, **options):
        if cls is None:
            return lambda cls: dataclass(cls, eq=eq, repr=repr, **options)
        cls = dataclasses.dataclass(cls, eq=False, repr=False, **options)
        fields = dataclasses.fields(cls)
        key = attrgetter("__class__", *(each.name for each in fields if each.compare))

        def equal(self, other):
            return key(self) == key(other) if type(other) is type(self) else NotImplemented

        def show(self):
            shown = [f"{f.name}={getattr(self, f.name)!r}" for f in fields if f.repr]
            return f"{type(self).__qualname__}({', '.join(shown)})"

        if repr:
            cls.__repr__ = show
        if eq:
            cls.__eq__ = equal
            cls.__hash__ = (lambda self: hash(key(self))) if options.get("frozen") else None
        return cls
