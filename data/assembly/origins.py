"""Work out the `Origin` of a study's table, whether the table was just built or was read from the warehouse."""

from ...study.codes import is_named
from ..sql.syntax import checked, function, nodes
from ..tables.origin import Origin
from ..tables.table import Table
from .join import CYCLE
from .pooling import POOLED_WEIGHT
from .recipe import Recipe


def origin_of(recipe: Recipe, table: Table) -> Origin:
    plan, preset, needs = recipe.plan, recipe.joining.preset, recipe.joining.needs
    codes = [one.subject[0] for one in table.findings if one.code == "codes-kept"]
    groups = [
        step.name
        for step in needs.steps
        if any(function(node) in ("weighted_ntile", "ntile") for node in nodes(checked(step.expression, step.name)))
    ]
    averaged = [POOLED_WEIGHT] if plan.weights else []
    averaged += recipe.weights.pooled
    if preset and averaged:
        lengths = {cycle: preset.length(cycle) for cycle in plan.cycles}
        column, shares = CYCLE, {cycle: own / sum(lengths.values()) for cycle, own in lengths.items()}
    elif preset and (found := preset.averaged(table.frame)):
        averaged, column, cycles = found
        shares = dict.fromkeys(cycles, 1 / len(cycles))
    else:
        return Origin(codes, groups=groups)
    of_cycles = [column, preset.cycle_column or column]
    for step in needs.steps:
        if any(is_named(name, step.expression) for name in of_cycles):
            of_cycles.append(step.name)
    return Origin(codes, averaged, column, shares, of_cycles, groups)
