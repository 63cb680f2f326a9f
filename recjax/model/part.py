"""What every part of a model shares: declared parameters, their ranges and their units."""

import dataclasses
import math
from collections.abc import Mapping
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, Pytree, is_traced, modes
from recjax.errors import InputError

AnyPart = TypeVar("AnyPart", bound="Part")


class Declaration(NamedTuple):
    """The range, the unit and the meaning of a parameter."""

    lower: float
    upper: float
    closed: bool
    time: int
    space: int
    meaning: str

    def holds(self, value: Array) -> Array:
        """Whether each number is in range. NaN and infinity never are."""
        return ((value >= self.lower) if self.closed else (value > self.lower)) & (value < self.upper)

    def describe(self) -> str:
        """The range in words."""
        limits = [f"{'at least' if self.closed else 'above'} {self.lower:g}"] if self.lower > -math.inf else []
        limits += [f"below {self.upper:g}"] if self.upper < math.inf else []
        return " and ".join(["finite", *limits])


def parameter(
    lower: float = -math.inf,
    upper: float = math.inf,
    *,
    closed: bool = False,
    time: int = 0,
    space: int = 0,
    meaning: str = "",
    default: Any = dataclasses.MISSING,
) -> Any:
    """Declare a field of a part as a parameter to be fitted: a number, an array, a dict of them, or a module.

    A module is any registered pytree, such as an Equinox network. Its arrays are fitted, and all else is static.

    Args:
        lower, upper: Its open range. `closed` admits `lower` itself.
        time, space: The powers of time and length in its unit: `time=-1` for a rate. Fits use them to find starts.
        meaning: A few words for reports.
        default: Its value when none is given.
    """
    declaration = Declaration(lower, upper, closed, time, space, meaning)
    return dataclasses.field(default=default, metadata={"parameter": declaration})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(parameter, dataclasses.field))
class Part(Pytree):
    """A background, productivity, kernel, mark scaling or spatial kernel.

    Fields made with `parameter` are fitted, fields made with `static` shape the code, and other fields are
    constant arrays. Values are checked on creation unless they are tracers.
    """

    # Every part by its qualified name. A saved fit can name only classes that the program has already defined.
    registry: ClassVar[dict[str, type["Part"]]] = {}
    # Parameters that the form of the part holds at a value, such as alpha = 0 in a Hawkes model.
    implied: ClassVar[Mapping[str, float]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for field in dataclasses.fields(cls):
            if any(callable(vars(base).get(field.name)) for base in cls.__mro__[1:]):
                raise InputError(f"The field {field.name} of {cls.__name__} would hide a method. Rename it.")
        Part.registry[cls.kind()] = cls

    @classmethod
    def kind(cls) -> str:
        """The name under which the part is saved."""
        return f"{cls.__module__.removeprefix('recjax.model.')}.{cls.__qualname__}"

    def _convert(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not field.metadata.get("static"):
                object.__setattr__(self, field.name, _as_floats(value, field.name))
            elif isinstance(value, list | np.ndarray | jax.Array):
                object.__setattr__(self, field.name, _as_tuples(value))

    def __post_init__(self) -> None:
        self._convert()
        for name, declaration in self.declarations().items():
            if _is_module(value := getattr(self, name)) and not jax.tree.leaves(value):
                raise InputError(f"{name} holds no array, and a module's Python numbers are static. Use jnp.array.")
            for leaf in jax.tree.leaves(value, is_leaf=lambda node: node is None):
                if leaf is None or not (is_traced(leaf) or np.all(declaration.holds(np.asarray(leaf)))):
                    raise InputError(f"{name} must be {declaration.describe()}; got {np.asarray(leaf).tolist()}.")
        with modes.at_once():
            self.check()

    def check(self) -> None:
        """Raise `InputError` if the fields do not fit together. Fields may be tracers."""

    def declarations(self) -> dict[str, Declaration]:
        """The parameters, in order. One whose default is None is absent until it is given."""
        kind: Any = type(self)
        return {name: item for name, item, always in _declared(kind) if always or getattr(self, name) is not None}


@cache
def _declared(kind: type[Part]) -> list[tuple[str, Declaration, bool]]:
    fields = [one for one in dataclasses.fields(kind) if "parameter" in one.metadata]
    return [(one.name, one.metadata["parameter"], one.default is not None) for one in fields]


def off_limits(part: AnyPart) -> AnyPart:
    """With parameters moved a little off a closed limit, where a term may vanish and still have a derivative."""
    closed = {name: item.lower + 1e-3 for name, item in part.declarations().items() if item.closed}
    moved = {name: jax.tree.map(partial(jnp.maximum, low), getattr(part, name)) for name, low in closed.items()}
    return part._replace(**moved)


def unchecked(kind: type[Part], fields: Mapping[str, Any]) -> Part:
    """A part whose parameters may be out of range."""
    part = object.__new__(kind)._replace(**fields)
    part._convert()
    return part


def _as_tuples(value: Any) -> Any:
    """Lists and arrays become tuples at every depth, so that they can be hashed."""
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic | jax.Array) else value
    return tuple(map(_as_tuples, plain)) if isinstance(plain, list | tuple) else plain


def _as_floats(value: Any, name: str) -> Any:
    """Lists of numbers become arrays, and integers floats, so that every field can be differentiated."""
    if value is None or isinstance(value, jax.Array):
        return value if value is None or jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    if _is_module(value):
        return jax.tree.map(
            lambda leaf: _array_or_static(leaf, name), value, is_leaf=lambda node: isinstance(node, Pytree)
        )
    if isinstance(value, Mapping):
        return {key: _as_floats(item, name) for key, item in value.items()}
    try:
        if is_traced(value):
            return jnp.asarray(value, float)
        if not isinstance(value, str | bool):
            array = np.array(value, np.float64)
            return array if array.ndim else float(array)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number, an array, a dict of arrays or a module; got {value!r}.")


def _is_module(value: Any) -> bool:
    """Whether it is a pytree of a registered class, a named tuple of arrays, or a list with one of those."""
    if isinstance(value, list | tuple):
        others = [item for item in value if not isinstance(item, int | float)]
        return bool(others) if hasattr(value, "_fields") else any(map(_is_module, others))
    return not (value is None or isinstance(value, Mapping) or jax.tree_util.all_leaves([value]))


@jax.tree_util.register_static
class _StaticInt(int):
    """An integer or a truth value that is no leaf."""


@jax.tree_util.register_static
class _StaticFloat(float):
    """A float that is no leaf."""


@jax.tree_util.register_static
class _StaticText(str):
    """A string that is no leaf."""


def _array_or_static(leaf: Any, name: str) -> Any:
    """A leaf that is no array becomes a node without leaves. JAX passes over it, and the module can still use it."""
    if isinstance(leaf, Pytree) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)):
        return leaf
    if callable(leaf):
        return jax.tree_util.Partial(leaf)
    if static := {bool: _StaticInt, int: _StaticInt, float: _StaticFloat, str: _StaticText}.get(type(leaf)):
        return static(leaf)
    raise InputError(f"{name} holds {leaf!r}, which cannot be fitted. Make it an array of floats, or a static field.")
