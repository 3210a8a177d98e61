"""Compile a rule on a tree: trace it where that is safe, and go node by node where not."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from stochalm.algebra.form import Compiled, NodeClass, built_alone_bytes
from stochalm.algebra.tracing._block import BlockAlgebra
from stochalm.algebra.tracing._marks import Marks, block_marks, entry_marks, same
from stochalm.algebra.tracing._node import Node, NodeReader, TreeData
from stochalm.algebra.tracing._outside import Outside, described
from stochalm.algebra.tracing._rule import (
    REMEDY_FOR_CHANGES,
    Rule,
    collecting_notes,
    pyomo_log_held,
    real_node_term,
    users_line,
)
from stochalm.algebra.tracing._stamp import Stamp, node_class
from stochalm.algebra.tracing._trace import (
    Members,
    OtherSteps,
    Trace,
    Untraceable,
    Witnesses,
    traced,
)
from stochalm.base import counted, quoted, require_memory
from stochalm.errors import InputError
from stochalm.trees import Tree, part_of

_logger = logging.getLogger(__name__)

# A trace and its check run the rule at least twice, so they save nothing on this few nodes.
_FEW_NODES = 2
_MOST_TINY_CLASSES = 64
# A stage of one node is traced only for ``with_tree``. This deep in a chain, it is simply built.
_MOST_LONE_STAGES_TRACED = 100
_STAND_IN_PROBABILITY = 0.1
_MOST_NOTES_OF_RULE = 5  # there could be one for each node

Built = tuple[Members, Stamp]


def compile_rule(
    tree: Tree, rule: Rule, sign: float, traces: list[Trace], outside: Outside
) -> Compiled:
    """The compiled form. ``traces`` holds those of the root so far, and gains the new ones."""
    slow: Counter[str] = Counter()
    compiled = compile_quietly(tree, rule, sign, traces, outside, slow)
    compiled = replace(compiled, notes=(*compiled.notes, *slow_notes(slow, "node")))
    for note in compiled.notes:
        _logger.warning("%s", note)
    return compiled


def compile_quietly(
    tree: Tree, rule: Rule, sign: float, traces: list[Trace], outside: Outside, slow: Counter[str]
) -> Compiled:
    """The same, but the nodes that were built one by one are only counted, by the reason."""
    try:
        with pyomo_log_held(), outside.running_rule():
            compiler = _Compiler(tree, rule, sign, traces, outside)
            compiled = compiler.run()
    except BaseException:
        traces.clear()  # the rule may have changed their blocks
        raise
    slow.update(compiler.slow_nodes)
    return compiled


def slow_notes(slow: Counter[str], noun: str) -> list[str]:
    """A note for each such reason."""
    return [
        f"Built {counted(count, noun)} one by one, which is slower: {reason}."
        for reason, count in slow.items()
    ]


def node_weights(tree: Tree) -> np.ndarray:
    """Path probabilities, with a positive stand-in for 0, since methods divide by them."""
    chance = tree.conditional_probability
    if chance.all():
        return np.maximum(tree.path_probability, np.finfo(float).tiny)
    return tree.path_product(np.where(chance > 0, chance, _STAND_IN_PROBABILITY))


class _Compiler:
    def __init__(
        self, tree: Tree, rule: Rule, sign: float, traces: list[Trace], outside: Outside
    ) -> None:
        self._tree, self._rule, self._sign, self._root_traces = tree, rule, sign, traces
        self._data, self._outside = TreeData(tree), outside
        self._witnesses = Witnesses(rule, self._witness)
        self._real: dict[int, Members] = {}
        self._marks: dict[int, Marks] = {}  # of each real block, as its own node's run left it
        self._used: dict[int, tuple[Any, Marks]] = {}  # outside entries in the nodes' algebra
        self._untraceable: dict[tuple[int, bool], str] = {}
        self._foreseen: set[tuple[int, bool]] = set()
        self.slow_nodes: Counter[str] = Counter()

    def run(self) -> Compiled:
        tree, weight = self._tree, node_weights(self._tree)
        classes: list[NodeClass] = []
        nonlinear = None
        rules_notes: dict[str, None] = {}
        families: list[tuple[int, Members | None, np.ndarray]] = [(-1, None, np.array([0]))]
        while families:
            alike: dict[tuple[int, Any], list[Built]] = defaultdict(list)
            for above, parent, children in families:
                # In one rank's part, all of a node's children may be with other ranks.
                for members, stamp in self._build(children, parent) if len(children) else ():
                    algebra = members.trace.algebra
                    rules_notes |= dict.fromkeys(members.trace.notes)
                    alike[above, algebra.layout].append((members, stamp))
                    if algebra.nonlinear and not nonlinear:
                        label = quoted(tree.labels[members.nodes[0]])
                        nonlinear = f"{algebra.nonlinear} at node {label}"
            families = []
            for (above, layout), built in alike.items():
                parents = (above, classes[above]) if above >= 0 else None
                stamps = [stamp for _, stamp in built]
                families += [
                    (len(classes), members, self._children(members.nodes))
                    for members, _ in built
                    if not members.trace.is_leaf
                ]
                classes.append(node_class(tree, weight, self._sign, layout, stamps, parents))
        self._require_no_changes()
        notes = tuple(rules_notes)[:_MOST_NOTES_OF_RULE]
        part = part_of(tree)
        top = sum(group.stage < part.stage for group in classes) if part else 0
        return Compiled(tree, tuple(classes), self._sign, nonlinear, notes, top)

    def _require_no_changes(self) -> None:
        """Each run is checked against its parent alone, since a path can be very long."""
        for part, _ in self._used.values():
            self._require_one_value(part)
        for position, marks in self._marks.items():
            if not same(marks, block_marks(self._real[position].trace.algebra.block)):
                raise InputError(
                    f"the rule changed the block of node {quoted(self._tree.labels[position])} at "
                    f"a later node, although all its descendants share it; {REMEDY_FOR_CHANGES}"
                )

    def _require_one_value(self, part: Any) -> None:
        """In a Pyomo model, all nodes would get the last value of an outside component."""
        marks = entry_marks(part)
        if not same(marks, self._used.setdefault(id(part), (part, marks))[1]):
            raise InputError(
                f"the rule changed {described(part)}, which is outside it and which all nodes "
                "share in their constraints, bounds or terms; put its pyo.value there, or create "
                "one on m"
            )

    def _children(self, nodes: np.ndarray) -> np.ndarray:
        parent = self._tree.parent
        first, last = np.searchsorted(parent, [nodes[0], nodes[-1] + 1])
        chosen = np.zeros(nodes[-1] + 1 - nodes[0], dtype=bool)
        chosen[nodes - nodes[0]] = True
        return first + np.flatnonzero(chosen[parent[first:last] - nodes[0]])

    def _build(self, children: np.ndarray, parent: Members | None) -> Iterator[Built]:
        stage = int(self._tree.stage[children[0]])
        whole = self._tree.at_stage(stage)
        if stage > _MOST_LONE_STAGES_TRACED and whole.stop - whole.start == 1:
            yield self._built_alone(whole.start)
            return
        for is_leaf in (False, True):
            nodes = children[self._tree.is_leaf[children] == is_leaf]
            kind = (stage, is_leaf)
            below_real = parent is not None and parent.trace.reads is None
            reason = None
            if below_real and kind in self._untraceable:
                reason = self._untraceable[kind]
            elif below_real and self._untraceable and is_leaf and len(nodes) <= _FEW_NODES:
                reason = next(reversed(self._untraceable.values()))
            else:
                built: list[Built] = []
                try:
                    built.extend(self._stamp(nodes, is_leaf, parent))
                except Untraceable as error:
                    reason = self._untraceable[kind] = str(error)
                yield from built
                if reason is None:
                    continue
                for members, _ in built:
                    nodes = np.setdiff1d(nodes, members.nodes, assume_unique=True)
            for position in nodes.tolist():
                members, stamp = self._built_alone(position)
                if position == nodes[0] and not (below_real and kind in self._foreseen):
                    self._foreseen.add(kind)
                    count = self._below_real(whole, is_leaf) if below_real else len(nodes)
                    each = built_alone_bytes(sum(map(len, stamp.sections.values())), is_leaf)
                    self._foresee(each * count, f"building {count:,} nodes one by one ({reason})")
                yield members, stamp
            if reason and len(nodes):
                self.slow_nodes[reason] += len(nodes)

    def _below_real(self, nodes: slice, is_leaf: bool) -> int:
        """How many such nodes have parents that were built alone."""
        parents = self._tree.parent[nodes][self._tree.is_leaf[nodes] == is_leaf]
        places, counts = np.unique(parents, return_counts=True)
        return int(counts[[place in self._real for place in places.tolist()]].sum())

    def _foresee(self, more: float, task: str) -> None:
        require_memory(more, task, on_all_ranks=bool(part_of(self._tree)))

    def _built_alone(self, position: int) -> Built:
        members = self._at_real_node(position)
        return members, Stamp(members.nodes, members.trace.algebra.sections)

    def _stamp(self, nodes: np.ndarray, is_leaf: bool, parent: Members | None) -> Iterator[Built]:
        """Split the nodes into classes by what the rule reads, reusing earlier traces."""
        known = parent.trace.children if parent else self._root_traces
        earlier = [trace for trace in known if trace.is_leaf == is_leaf]
        tiny_classes, is_second_try = 0, False
        while len(nodes):
            self._require_no_state()
            is_new = not earlier
            if is_new and tiny_classes > _MOST_TINY_CLASSES:
                raise Untraceable("the rule reads text that differs from node to node")
            above = parent.trace if parent else None
            trace = earlier.pop() if earlier else self._traced(nodes[0], above)
            assert trace.reads is not None
            holds = trace.reads.hold_at(self._data, nodes)
            if not holds.any():
                continue
            members = Members(trace, self._data, nodes[holds], parent)
            self._foresee(members.bytes_needed(), "building the program")
            try:
                sections = self._witnesses.check(members, is_new)
            except OtherSteps:
                if is_second_try:
                    raise
                is_second_try = True  # a first run also imports modules and fills caches
                continue
            if is_new:
                is_second_try = False
                known.append(trace)
                tiny_classes += len(members.nodes) <= _FEW_NODES
            yield members, Stamp(members.nodes, sections)
            nodes = nodes[~holds]

    def _require_no_state(self) -> None:
        if component := self._outside.set_by_rule:
            raise Untraceable(f"the rule changes {component}, which is outside it")

    def _traced(self, position: int, parent: Trace | None) -> Trace:
        before = self._outside.random_state()
        try:
            trace = traced(self._rule, self._data, position, parent)
        finally:
            self._outside.accept_changes(after_trace=True)
        self._require_no_state()
        if self._outside.random_state() != before:
            raise Untraceable(
                f"the rule draws random numbers{users_line(trace.steps.stack_after(1))}"
            )
        return trace

    def _witness(self, rule: Rule, data: TreeData, position: int) -> BlockAlgebra:
        above = int(self._tree.parent[position])
        parent = self._at_real_node(above) if above >= 0 else None
        return self._run(rule, data, int(position), parent).trace.algebra

    def _at_real_node(self, position: int) -> Members:
        """Run the rule with real numbers at a node, and at each ancestor that has not had it."""
        tree, path = self._tree, [int(position)]
        while path[-1] >= 0 and path[-1] not in self._real:
            path.append(int(tree.parent[path[-1]]))
        members = self._real.get(path.pop())
        for step in reversed(path):
            members = self._run(self._rule, self._data, step, members)
        assert members is not None
        return members

    def _run(self, rule: Rule, data: TreeData, position: int, parent: Members | None) -> Members:
        node, block = Node(NodeReader(data, position)), pyo.Block(concrete=True)
        above = parent.trace.algebra if parent else None
        with collecting_notes() as notes:
            term = real_node_term(rule, block, node, above.block if above else None)
        try:
            algebra = BlockAlgebra(block, term, node.stage, above)
        except (ValueError, ArithmeticError) as error:
            raise InputError(f"at node {quoted(data.tree.labels[position])}: {error}") from None
        for part in filter(self._outside.holds, algebra.scope.looked_up):
            self._require_one_value(part)
        algebra.scope.looked_up.clear()
        trace = Trace(algebra, node.is_leaf, None, notes)
        members = Members(trace, data, np.array([position]), parent)
        if node.is_leaf:
            algebra.block = None  # most nodes are leaves, and only children need a block
        elif data is self._data:
            self._real[position], self._marks[position] = members, block_marks(block)
        return members
