"""The released names and their arguments. Additions are allowed."""

import dataclasses
import enum
import functools
import inspect
import typing

import jax
import pytest

import recjax as rj
from tests.release.record import RELEASES, recorded

# Defaults that may become None, so that a function can tell whether they were given. None must mean the old value.
RETIRED = {"Transmission": "iterated", "Reporting": "thinned"}
MAY_BECOME_NONE = {("fit", "draws"), ("read", "blank"), ("Events.from_times", "start")}

MODULES = ("backgrounds", "couplings", "kernels", "patterns", "productivities", "spatial", "studies")
NO_DEFAULT = "required"


@functools.cache
def returned():
    """Each class that users meet though it has no public name, or an instance of it."""
    key, model = jax.random.key(0), rj.recursive(0.5, 0.5, 1.0)
    events, cases = rj.Events.from_times([1.0, 2.5, 3.0, 4.5, 7.0, 8.0], end=10.0), []
    jax.eval_shape(lambda: rj.simulate_sums(key, model, [1.0], lambda case: cases.append(case) or case.time))
    return {
        "decluster()": rj.decluster(model, events),
        "rescale()": rj.rescale(model, events),
        "superthin()": rj.superthin(key, model, events),
        "solve()": jax.eval_shape(lambda: rj.solve(events, rj.hawkes(0.5, 0.5, 1.0))),
        "unconstrain()": rj.unconstrain(model),
        "posterior()": rj.posterior(events, rj.hawkes(0.5, 0.5, 1.0)),
        "sample()": typing.get_type_hints(rj.sample)["return"],  # an instance of these two takes long to compile
        "bootstrap()": typing.get_type_hints(rj.bootstrap)["return"],
        "the case of simulate_sums": cases[0],
        "Fit.hawkes_test": rj.Fit.load(RELEASES["0.1.0"] / "fits" / "events" / "fit.json").hawkes_test,
    }


def public(name):
    return not name.startswith("_")


def default(value):
    missing = value is inspect.Parameter.empty
    return NO_DEFAULT if missing else "MISSING" if value is dataclasses.MISSING else repr(value)


def parameters(function):
    """Each as "name kind default"."""
    found = inspect.signature(function).parameters.values()
    return [f"{item.name} {item.kind.name} {default(item.default)}" for item in found if item.name != "self"]


def described(thing):
    """A function, a class or an instance, as plain data."""
    if inspect.isroutine(thing) or (callable(thing) and hasattr(thing, "__wrapped__")):
        return {"parameters": parameters(thing)}
    cls = thing if isinstance(thing, type) else type(thing)
    if issubclass(cls, enum.Enum):
        return {"values": {member.name: member.value for member in cls}}
    bases = [base.__name__ for base in cls.__mro__[1:] if is_public(base) or base.__module__ == "builtins"]
    found = {"bases": [name for name in bases if name != "object"]}
    ours = {name for base in cls.__mro__ if base.__module__.startswith("recjax") for name in vars(base)}
    members = {name: getattr(cls, name) for name in sorted(ours) if public(name) or name in ("__call__", "__getitem__")}
    fields = (
        [field.name for field in dataclasses.fields(cls)]
        if dataclasses.is_dataclass(cls)
        else getattr(cls, "_fields", () if thing is cls else sorted(vars(thing) if hasattr(thing, "__dict__") else ()))
    )
    found["fields"] = [name for name in fields if public(name)]
    found["methods"] = {name: parameters(member) for name, member in members.items() if is_method(member)}
    found["attributes"] = [name for name in members if name not in found["methods"] and name not in found["fields"]]
    if cls is rj.Model or hasattr(cls, "declarations"):  # the classes that users build by calling them
        found["parameters"] = parameters(cls)
    return found


def is_method(member):
    return callable(member) and not isinstance(member, type)


def is_public(cls):
    return any(cls.__name__ in getattr(rj, name).__all__ for name in MODULES) or cls.__name__ in rj.__all__


def find(name):
    """By the public route alone, and only if `__all__` lists it."""
    if not name.replace(".", "").isidentifier() or name == "Fit.hawkes_test":
        return returned()[name]
    owner = rj
    for step in name.split("."):
        assert step in owner.__all__, f"{name} is no longer public"
        owner = getattr(owner, step)
    return owner


def in_order(old, new):
    return [item for item in new if item in old] == old


def broken_calls(name, old, new):
    """How a call that worked could now fail or mean something else."""
    old, new = ({text.split()[0]: text.split(" ", 2)[1:] for text in texts} for texts in (old, new))
    faults = [
        f"{name}: {key} was {was} and is now {new.get(key)}"
        for key, was in old.items()
        if new.get(key) != was and not ((name, key) in MAY_BECOME_NONE and new.get(key) == [was[0], "None"])
    ]
    positional = [key for key, (kind, _) in old.items() if "POSITIONAL" in kind]
    if list(new)[: len(positional)] != positional or not in_order(list(old), list(new)):
        faults.append(f"{name}: the order was {list(old)} and is now {list(new)}")
    return faults + [
        f"{name}: the new {key} has no default"
        for key, (kind, value) in new.items()
        if key not in old and value == NO_DEFAULT and not kind.startswith("VAR_")
    ]


def broken_promises(name, old, new):
    faults = broken_calls(name, old["parameters"], new.get("parameters", [])) if "parameters" in old else []
    for method, arguments in old.get("methods", {}).items():
        if method in new["methods"]:
            faults += broken_calls(f"{name}.{method}", arguments, new["methods"][method])
        else:
            faults.append(f"{name}.{method} is no longer a method")
    faults += [f"{name}.{key} was {was}" for key, was in old.get("values", {}).items() if new["values"].get(key) != was]
    faults += [f"{name} is no longer a {base}" for base in old.get("bases", []) if base not in new["bases"]]
    if "fields" in old:
        kept = new["fields"] + new["attributes"]
        faults += [f"{name}.{key} is gone" for key in old["fields"] + old["attributes"] if key not in kept]
        if "tuple" in old["bases"] and new["fields"] != old["fields"]:  # users unpack it
            faults.append(f"{name} was the tuple {old['fields']}")
        elif not in_order([key for key in old["fields"] if key in new["fields"]], new["fields"]):
            faults.append(f"{name}: the order of the fields was {old['fields']}")
    return faults


def without(old, flag):
    """The record of a name, less a field whose removal the changelog announces."""
    lists = {
        key: [text for text in old[key] if text.split()[0] != flag] for key in ("parameters", "fields") if key in old
    }
    return old | lists


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_keeps_its_arguments_and_members(release):
    names = {name: without(old, RETIRED.get(name)) for name, old in recorded(release, "names.json").items()}
    assert set(MODULES) <= set(rj.__all__)
    assert [fault for name, old in names.items() for fault in broken_promises(name, old, described(find(name)))] == []


@pytest.mark.parametrize(
    ("changed", "allowed"),
    [
        (lambda data, model=1, extra=0, *, new=0, draws=5, seed=0: 0, True),
        (lambda data, model=1, *, draws=None, seed=0: 0, True),
        (lambda data, model=1, *, draws=5, seed=None: 0, False),
        (lambda data, model=1, *, draws=6, seed=0: 0, False),
        (lambda data, model=1, *, draws=5: 0, False),
        (lambda data, model=1, *, seed=0, draws=5: 0, False),
        (lambda data, extra=0, model=1, *, draws=5, seed=0: 0, False),
        (lambda data, *, model=1, draws=5, seed=0: 0, False),
        (lambda events, model=1, *, draws=5, seed=0: 0, False),
        (lambda data, model=1, *, draws=5, seed=0, new: 0, False),
    ],
)
def test_the_comparison_allows_additions_alone(changed, allowed):
    old = described(lambda data, model=1, *, draws=5, seed=0: 0)
    assert (not broken_promises("fit", old, described(changed))) == allowed
