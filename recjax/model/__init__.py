"""Models and their parts, each a small pytree."""

from recjax.model.groups import (
    group_count,
    groups_last,
    labelled,
    mark_factors,
    member,
    of_own_group,
    over_groups,
    to_all_groups,
    to_each_group,
)
from recjax.model.interface import (
    LISTS,
    area_of,
    belongs,
    declarations_of,
    growth_of,
    has_zones,
    held_entries,
    in_background,
    in_range,
    is_link,
    may_vanish,
    scalars_of,
)
from recjax.model.model import REQUIRED, ROLES, Model, coupled, hawkes, parts_of, recursive, with_values
from recjax.model.part import Part, parameter
from recjax.model.unconstrained import (
    Unconstrained,
    entries,
    flatten,
    from_real,
    limits_of,
    positions_of,
    to_real,
    unconstrain,
    unflatten,
    values_at,
    values_of,
)
