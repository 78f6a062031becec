"""The standard `dataclass` decorator, at a fifth of its cost in start-up time.

The standard one compiles the source of each method that it adds. This one lets it collect the
fields, and then adds methods that need no compiling and replace any that the class has. It knows
neither `InitVar` nor `slots`. Use it in every module that `idnc send` or `idnc receive` imports.
"""

import dataclasses
from dataclasses import MISSING, FrozenInstanceError, field
from operator import attrgetter
from types import FunctionType
from typing import TYPE_CHECKING

__all__ = ["dataclass", "field"]

if TYPE_CHECKING:
    from dataclasses import dataclass
else:

    def dataclass(cls=None, /, *, eq=True, repr=True, frozen=False, kw_only=False):
        if cls is None:
            return lambda cls: dataclass(cls, eq=eq, repr=repr, frozen=frozen, kw_only=kw_only)
        cls.__doc__ = cls.__doc__ or cls.__name__  # Or else one is made from the signature.
        inherits = dataclasses.is_dataclass(cls)  # Then only it can check that the bases agree.
        cls = dataclasses.dataclass(
            cls, init=False, eq=False, repr=False, frozen=frozen and inherits, kw_only=kw_only
        )
        fields = dataclasses.fields(cls)
        key = attrgetter("__class__", *(each.name for each in fields if each.compare))

        def equal(self, other):
            return key(self) == key(other) if type(other) is type(self) else NotImplemented

        def show(self):
            shown = [f"{f.name}={getattr(self, f.name)!r}" for f in fields if f.repr]
            return f"{type(self).__qualname__}({', '.join(shown)})"

        cls.__init__ = _initializer(cls, fields)
        if frozen and not inherits:
            _freeze(cls, [each.name for each in fields])
        if repr:
            cls.__repr__ = show
        if eq:
            cls.__eq__ = equal
            cls.__hash__ = (lambda self: hash(key(self))) if frozen else None
        return cls

    class _Factory:
        def __repr__(self):
            return "<factory>"

    _FACTORY = _Factory()

    def _template(self):
        """It names no parameter, so a copy of its code can be given any."""
        fill(locals())  # noqa: F821

    def _initializer(cls, fields):
        """An `__init__` with a real signature, so that Python binds and checks its arguments."""
        positional = [each for each in fields if each.init and not each.kw_only]
        keywords = [each for each in fields if each.init and each.kw_only]
        defaults = {f.name: f.default for f in fields if f.default is not MISSING}
        factories = {f.name: f.default_factory for f in fields if f.default_factory is not MISSING}
        fixed = {f.name: defaults[f.name] for f in fields if not f.init and f.name in defaults}
        defaults |= dict.fromkeys(factories, _FACTORY)
        optional = [each.name in defaults for each in positional]
        if optional != sorted(optional):
            raise TypeError(f"in {cls.__name__}, a field without a default follows one with")
        has_post_init = hasattr(cls, "__post_init__")

        def fill(values):
            self = values.pop("self")
            if fixed:
                values |= fixed
            for name, make in factories.items():
                if values.get(name, _FACTORY) is _FACTORY:
                    values[name] = make()
            self.__dict__.update(values)
            if has_post_init:
                self.__post_init__()

        names = ("self", *(each.name for each in positional + keywords))
        code = _template.__code__.replace(
            co_name="__init__",
            co_qualname=f"{cls.__qualname__}.__init__",
            co_argcount=1 + len(positional),
            co_kwonlyargcount=len(keywords),
            co_nlocals=len(names),
            co_varnames=names,
        )
        init = FunctionType(code, {"fill": fill, "__name__": cls.__module__})
        init.__doc__ = None
        init.__defaults__ = tuple(defaults[f.name] for f in positional if f.name in defaults)
        init.__kwdefaults__ = {f.name: defaults[f.name] for f in keywords if f.name in defaults}
        init.__annotations__ = {f.name: f.type for f in positional + keywords} | {"return": None}
        return init

    def _freeze(cls, names):
        def assign(self, name, value):
            if type(self) is cls or name in names:
                raise FrozenInstanceError(f"cannot assign to field {name!r}")
            super(cls, self).__setattr__(name, value)

        def delete(self, name):
            if type(self) is cls or name in names:
                raise FrozenInstanceError(f"cannot delete field {name!r}")
            super(cls, self).__delattr__(name)

        cls.__setattr__, cls.__delattr__ = assign, delete
        cls.__dataclass_params__.frozen = True
