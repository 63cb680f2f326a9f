"""A model: background, productivity and kernel, with optional marks, space and groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from recjax.core import Array, Pytree
from recjax.errors import InputError
from recjax.model import backgrounds, couplings, kernels, patterns, productivities, spatial, variation
from recjax.model.part import Declaration, Part

ROLES: dict[str, type[Part]] = {
    "background": backgrounds.Background,
    "productivity": productivities.Productivity,
    "kernel": kernels.Kernel,
    "marks": productivities.MarkScaling,
    "space": spatial.Space,
    "coupling": couplings.Coupling,
    "transmission": variation.Transmission,
    "reporting": variation.Reporting,
    "pattern": patterns.Pattern,
}
REQUIRED = ("background", "productivity", "kernel")


class Model(Pytree):
    """λ(s, t) = μ(s, t) + Σ_{t_i < t} H(λ_i) m(mark_i) g(t - t_i) f(s - s_i), as a pytree of parts.

    Attributes:
        background: μ, from `recjax.backgrounds`.
        productivity: H, from `recjax.productivities`.
        kernel: g, from `recjax.kernels`.
        marks: m, a `recjax.productivities.MarkScaling`, or None.
        space: f and the region, from `recjax.spatial`, or None for a model in time alone.
        coupling: κ[source, target], from `recjax.couplings`, or None for one series. With it, each parameter of a
            built-in part that is one number may be one for each group.
        transmission, reporting: For counts: a `recjax.Transmission` and a `recjax.Reporting`, or None.
        pattern: The background's shape in the plane, from `recjax.patterns`, or None for an even one.

    >>> import recjax as rj
    >>> model = rj.Model(rj.backgrounds.Constant(0.1), rj.productivities.PowerLaw(2.0, 1.0), rj.kernels.Erlang(0.5, 3))
    >>> model.with_params(alpha=0.5).params
    {'mu': 0.1, 'kappa': 2.0, 'alpha': 0.5, 'beta': 0.5}
    """

    background: backgrounds.Background
    productivity: productivities.Productivity
    kernel: kernels.Kernel
    marks: productivities.MarkScaling | None = None
    space: spatial.Space | None = None
    coupling: couplings.Coupling | None = None
    transmission: variation.Transmission | None = None
    reporting: variation.Reporting | None = None
    pattern: patterns.Pattern | None = None

    def __post_init__(self) -> None:
        for role, base in ROLES.items():
            part = getattr(self, role)
            if not isinstance(part, base) and not (part is None and role not in REQUIRED):
                raise InputError(f"{role} must be a {base.kind()}; got {type(part).__name__}.")
        names = [
            name
            for role, declared in declarations_by_role(self).items()
            for name in (*declared, *getattr(self, role).implied)
        ]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"Two parts both have a parameter named {min(repeated)}. Rename one of them.")

    @property
    def params(self) -> dict[str, Any]:
        """Every parameter by name."""
        return {
            name: getattr(getattr(self, role), name)
            for role, declared in declarations_by_role(self).items()
            for name in declared
        }

    @property
    def count_likelihood(self) -> str:
        """The likelihood that one series of counts gets. Counts with groups always get "renewal".

        It is "filter", that of the process in continuous time, unless the model has a coupling, a `Transmission` or a
        `Reporting`, even an empty one. Then it is "renewal", which goes period by period.
        """
        return "filter" if self.transmission is self.reporting is self.coupling is None else "renewal"

    def with_params(self, **values: Any) -> Model:
        """A copy with some parameters changed, and checked."""
        if unknown := values.keys() - self.params.keys():
            raise InputError(f"The model has no parameter {min(unknown)}. It has {', '.join(self.params)}.")
        changed = with_values(self, values)
        for part in parts_of(changed).values():
            part.__post_init__()
        return changed


def parts_of(model: Model) -> dict[str, Part]:
    """The parts that the model has, by role."""
    return {role: getattr(model, role) for role in ROLES if getattr(model, role) is not None}


def declarations_by_role(model: Model) -> dict[str, dict[str, Declaration]]:
    """Each part's parameters. A coupling takes the place of the productivity's `kappa`."""
    found = {role: dict(part.declarations()) for role, part in parts_of(model).items()}
    if model.coupling is not None:
        found["productivity"].pop("kappa", None)
    return found


def with_values(model: Model, values: Mapping[str, Any]) -> Model:
    """`Model.with_params`, unchecked."""
    parts = {
        role: getattr(model, role)._replace(**{name: values[name] for name in declared if name in values})
        for role, declared in declarations_by_role(model).items()
    }
    return model._replace(**parts)


def recursive(mu: Array, kappa: Array, beta: Array, alpha: Array = 1.0) -> Model:
    """The recursive model λ(t) = mu + Σ_{t_i < t} kappa λ(t_i)^(-alpha) beta exp(-beta (t - t_i)).

    The arguments may be tracers. alpha = 1 is the paper's standard model, whose mean rate is mu + kappa.

    >>> recursive(mu=0.1, kappa=2.0, beta=1.0, alpha=1.0).params
    {'mu': 0.1, 'kappa': 2.0, 'alpha': 1.0, 'beta': 1.0}
    """
    return Model(backgrounds.Constant(mu), productivities.PowerLaw(kappa, alpha), kernels.Exponential(beta))


def hawkes(mu: Array, kappa: Array, beta: Array) -> Model:
    """The Hawkes model, in which every case causes `kappa` others: alpha is 0, and a fit keeps it there.

    >>> hawkes(mu=0.1, kappa=0.9, beta=1.0).params
    {'mu': 0.1, 'kappa': 0.9, 'beta': 1.0}
    """
    return Model(backgrounds.Constant(mu), productivities.Constant(kappa), kernels.Exponential(beta))


def coupled(mu: Array, kappa: Array, beta: Array, alpha: Array | None = 1.0) -> Model:
    """Groups that infect each other.

    λ_k(t) = mu_k + Σ_{t_i < t} kappa[g_i, k] λ_i^(-alpha) beta_k exp(-beta_k (t - t_i)),
    where event i is in group g_i, and λ_i is that group's intensity at it.

    Args:
        mu, beta, alpha: One number, or one for each group. beta is that of the target and alpha that of the source.
            `alpha=None` is the multivariate Hawkes process, in which a fit keeps alpha at 0.
        kappa: The matrix kappa[source, target], or a coupling from `recjax.couplings`.

    >>> import recjax as rj
    >>> model = coupled([0.7, 0.2], [[0.35, 0.5], [0.1, 0.6]], [1.3, 0.8], alpha=0.4)
    >>> events = rj.Events.from_times([1.0, 1.5, 2.0, 2.5], end=3.0, group=["a", "b", "b", "a"])
    >>> round(float(rj.log_likelihood(model, events)), 4)
    -6.3085
    """
    productivity = productivities.Constant(1.0) if alpha is None else productivities.PowerLaw(1.0, alpha)
    coupling = kappa if isinstance(kappa, couplings.Coupling) else couplings.Matrix(kappa)
    return Model(backgrounds.Constant(mu), productivity, kernels.Exponential(beta), coupling=coupling)
