"""Every path from the root, found by plain recursion, with its chance of being reached."""

import itertools
from collections import Counter

import numpy as np


def _outcomes(attributes):
    listed = attributes.get("outcomes", [{}])
    for outcome in listed:
        data = {k: v for k, v in (attributes | outcome).items() if k not in _NO_DATA}
        yield outcome.get("probability", 1 / len(listed)), data


_NO_DATA = ("probability", "outcomes", "time")


def scenarios_of_digraph(graph, root="root"):
    """A path is the name and the data of each of its nodes."""
    found = Counter()

    def walk(node, data, path, chance):
        path += ((node, *sorted(data.items())),)
        found[path] += chance
        for target, edge in graph[node].items():
            pairs = itertools.product(_outcomes(edge), _outcomes(graph.nodes[target]))
            for (first, some), (second, more) in pairs:
                walk(target, some | more, path, chance * edge["probability"] * first * second)

    walk(root, next(_outcomes(graph.nodes[root]))[1], (), 1.0)
    return dict(found)


def scenarios_of_tree(tree):
    own, found, paths = tree["policy_graph"], Counter(), []
    chance = tree.path_probability * own.get("discount", np.ones(len(tree)))
    columns = {key: tree[key].tolist() for key in sorted(set(tree.keys()) - {"policy_graph"})}
    for at, parent in enumerate(tree.parent):
        step = (own["node"][at], *((key, values[at]) for key, values in columns.items()))
        paths.append((*(paths[parent] if at else ()), step))
        found[paths[at]] += chance[at]
    return dict(found)
