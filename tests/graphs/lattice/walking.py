"""What a lattice holds, in the forms that its tests compare."""

import numpy as np

from stochalm.graphs import lattice


def children_of(graph, label):
    """The next state, the chance and a function for the data, of each child of a state."""
    own, (start, outcome, chance) = graph.structure, graph.successors
    rows = slice(*start[graph.position(label) :][:2])
    targets = [graph.labels[node] for node in own.owner[outcome[rows]]]

    def data(name):
        return own.columns[tuple(name.split(".", 1))][outcome[rows]]

    return targets, chance[rows], data


def moments(values, chance):
    mean = chance @ values
    return mean, np.sqrt(chance @ (values - mean) ** 2)


def states_by_stage(graph):
    return np.bincount([stage for stage, _ in graph.labels]).tolist()


def course(graph, name):
    """By stage, the mean, std, autocorrelation and std_of_sum of a column."""
    rows = [row for row in lattice.long_run(graph, graph.sample(2)) if row["column"] == name]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}
