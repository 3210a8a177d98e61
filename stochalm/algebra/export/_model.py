"""A rule as Pyomo models: the whole tree in one, or a scenario each for mpi-sppy."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn

from stochalm.algebra.form import Compiled
from stochalm.algebra.tracing import (
    Node,
    NodeReader,
    Rule,
    TreeData,
    pyomo_log_held,
    real_node_term,
)
from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.trees import Tree

_MOST_NESTED = 50


class _Nesting:
    """Keeps expressions that build on their parents' shallow enough for Pyomo, which recurses."""

    def __init__(self) -> None:
        self._met: dict[int, float] = {}  # how many named expressions a walk through each meets

    def limit(self, block: Any) -> None:
        """Write out those of a block's expressions that nest too many. Parameters stay mutable."""
        for named in block.component_data_objects(pyo.Expression):
            met, pending = 1.0, [named.expr]
            while pending:
                if id(term := pending.pop()) in self._met:
                    met += self._met[id(term)]
                else:
                    pending += getattr(term, "args", ())
            if _MOST_NESTED < met < math.inf:
                flat = generate_standard_repn(named.expr, compute_values=False)
                met = 1 if flat.nonlinear_expr is None else math.inf
                if met == 1:
                    named.set_value(flat.to_expression(sort=False))
            self._met[id(named)] = met


def whole_model(tree: Tree, rule: Rule, sign: float) -> Any:
    """The extensive form: the block ``node[label]`` for each node, and ``objective``."""
    # Only a model that leaves us needs Pyomo's writers and solvers, which are slow to load.
    import pyomo.environ  # noqa: F401

    model = pyo.ConcreteModel()
    terms = _add_nodes(model, TreeData(tree), rule, range(len(tree)))
    weighted = zip(tree.path_probability.tolist(), terms, strict=True)
    model.objective = _objective([chance * term for chance, term in weighted], sign)
    return model


def _add_nodes(model: Any, data: TreeData, rule: Rule, positions: Sequence[int]) -> list[Any]:
    tree, terms, nesting = data.tree, [], _Nesting()
    model.node = pyo.Block(pyo.Any)
    blocks: dict[int, Any] = {-1: None}
    with pyomo_log_held():
        for position in positions:
            label = tree.labels[position]
            blocks[position] = block = model.node[label]
            if len(model.node) < len(blocks) - 1:
                raise InputError(
                    f"Pyomo flattens tuples, and so takes the label {quoted(label)} for that of "
                    "another node; rename one of them"
                )
            parent = blocks[int(tree.parent[position])]
            terms.append(real_node_term(rule, block, Node(NodeReader(data, position)), parent))
            if tree.stages > _MOST_NESTED:
                nesting.limit(block)
    return terms


def _objective(terms: list[Any], sign: float) -> Any:
    return pyo.Objective(expr=sum(terms), sense=pyo.minimize if sign > 0 else pyo.maximize)


def mpisppy_arguments(compiled: Compiled, rule: Rule) -> tuple[list[str], Any, list[str]]:
    """Scenario names, the scenario creator and node names, as mpi-sppy wants them.

    It needs nodes named ``ROOT_0_1``, scenarios in the order of those names, and all leaves at
    one depth. So an early leaf is carried on to the last stage through nodes that hold nothing.
    """
    tree = compiled.tree
    depth = max(tree.stages, 2)
    widths = np.zeros(len(tree))
    for group in compiled.classes:
        widths[group.nodes] = group.width
    most_shared = max(1, int(tree.path_sum(widths * ~tree.is_leaf).max()))
    routes: list[tuple[int, ...]] = [()]  # the child taken at each stage
    for position, above in enumerate(tree.parent.tolist()[1:], 1):
        first_child = tree.parent[position - 1] != above
        routes.append((*routes[above], 0 if first_child else routes[-1][-1] + 1))
    leaves = sorted(np.flatnonzero(tree.is_leaf).tolist(), key=routes.__getitem__)
    scenarios = {
        f"scenario{number}": (leaf, routes[leaf] + (0,) * (depth - 1 - len(routes[leaf])))
        for number, leaf in enumerate(leaves)
    }
    names = {
        _name(route[:stage]): None for _, route in scenarios.values() for stage in range(depth)
    }
    creator = functools.partial(
        _scenario_model, TreeData(tree), rule, compiled.sign, scenarios, most_shared
    )
    return list(scenarios), creator, list(names) if depth > 2 else ["ROOT"]


def _name(route: tuple[int, ...]) -> str:
    return "_".join(["ROOT", *map(str, route)])


def _scenario_model(
    data: TreeData,
    rule: Rule,
    sign: float,
    scenarios: dict[str, Any],
    most_shared: int,
    name: str,
    **_: Any,
) -> Any:
    from mpisppy.scenario_tree import ScenarioNode

    tree, (leaf, route) = data.tree, scenarios[name]
    path = [leaf]
    while path[0]:
        path.insert(0, int(tree.parent[path[0]]))
    model = pyo.ConcreteModel(name=name)
    terms = _add_nodes(model, data, rule, path)
    model.objective = _objective(terms, sign)
    model._mpisppy_probability = float(tree.path_probability[leaf])  # noqa: SLF001

    shared: list[list[Any]] = [[] for _ in route]
    for stage, position in enumerate(path[:-1]):
        for component in model.node[tree.labels[position]].component_objects(pyo.Var):
            shared[stage] += [] if component.is_reference() else list(component.values())
    # mpi-sppy wants as many shared variables in every scenario, and a value for each.
    model.padding = pyo.Var(range(most_shared - sum(map(len, shared))), bounds=(0, 0))
    shared[-1] += model.padding.values()
    for variable in itertools.chain(*shared):
        if variable.value is None:
            lower, upper = variable.bounds
            variable.set_value(float(np.clip(0, lower, upper)), skip_validation=True)
    model._mpisppy_node_list = nodes = []  # noqa: SLF001
    for stage, variables in enumerate(shared):
        real = stage < len(path)
        nodes.append(
            ScenarioNode(
                name=_name(route[:stage]),
                cond_prob=float(tree.conditional_probability[path[stage]]) if real else 1.0,
                stage=stage + 1,
                cost_expression=terms[stage] if real else 0.0,
                nonant_list=variables,
                scen_model=model,
                parent_name=_name(route[: stage - 1]) if stage else None,
            )
        )
    return model
