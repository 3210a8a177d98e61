"""The study whose plan a simulated study judges."""

from typing import Any

from stochalm.formats.tables import TomlFile, read_toml
from stochalm.trees import Tree


def with_named_plan(study: TomlFile, parameters: dict[str, Any]) -> dict[str, Any]:
    """``plan`` as a program, and the market of its recipe unless other paths are given."""
    from stochalm.studies._study import Study

    key = ("parameters", "plan")
    if not isinstance(parameters["plan"], str):
        raise study.error('give the path of a study of the model "dfa", in quotes', key)
    file = read_toml(study.neighbour(parameters["plan"], key))
    if str(file.values.get("model")).strip().lower() != "dfa":
        raise study.error('this is no study of the model "dfa"; name one', key)
    plan = Study(file, {})
    source = plan.source(None, None, None)
    if isinstance(source, Tree):
        return parameters | {"plan": plan.program(source)}
    market = {} if "scenarios" in parameters else {"market": source.market}
    return market | parameters | {"plan": plan.program(source.generate())}
