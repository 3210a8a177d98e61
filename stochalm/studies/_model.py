"""The model that a study names, made from its parameters and the files that those name."""

from typing import Any

from stochalm.base import ParameterError, quoted, suggestion
from stochalm.formats.data import with_named_tables
from stochalm.formats.tables import TableOptions, named_table
from stochalm.models import BUILT_IN, built_in
from stochalm.studies._file import StudyFile
from stochalm.studies._trees import tree_or_recipe, with_lower_case_keys
from stochalm.studies._user_model import UserModel
from stochalm.trees import Tree


def model_of(study: StudyFile) -> Any:
    """A built-in model or a ``UserModel``, with ``program`` if the study has a tree, or ``run``."""
    name, parameters = study.keys.model, study.keys.parameters
    file, _, function = name.rpartition(":")
    if file.lower().endswith(".py"):
        path = study.toml.neighbour(file, ("model",))
        with study.locating():
            own = UserModel(path, function.strip(), parameters, takes_tree=bool(study.keys.tree))
        _check_keys(study, needs_tree=bool(study.keys.tree))
        return own

    model = built_in(name)
    if model is None:
        remedy = 'for your own, write "file.py:function"'
        if ".py" not in name:
            remedy = f"{suggestion(name, BUILT_IN)} ({remedy})"
        raise study.toml.error(f"{quoted(name)} is no built-in model; {remedy}", ("model",))
    # A model with both methods takes the part that the study gives it.
    needs_tree = hasattr(model, "program") if study.keys.tree else not hasattr(model, "run")
    _check_keys(study, needs_tree=needs_tree)
    with study.locating():
        parameters = with_named_tables(study.toml, parameters, model.model_fields)
    if "history" in model.model_fields and "history" in parameters:
        from stochalm.studies._days import daily_history

        prices = parameters.get("prices") is True
        with study.locating():
            parameters["history"] = daily_history(study.toml, parameters["history"], prices)
    if "market" in model.model_fields and isinstance(parameters.get("market"), str | dict):
        from stochalm.studies._market import study_market

        parameters["market"] = study_market(study.toml, parameters["market"])
    if "scenarios" in model.model_fields and isinstance(parameters.get("scenarios"), str | dict):
        from stochalm.studies._scenarios import study_scenarios

        with study.locating():
            parameters["scenarios"] = study_scenarios(study.toml, parameters["scenarios"])
    if name.strip().lower() == "dfa-capital" and "plan" in parameters:
        from stochalm.studies._plan import with_named_plan

        parameters = with_named_plan(study.toml, parameters)
    parameters = parameters | {
        key: _further_tree(study, key)
        for key, field in model.model_fields.items()
        if field.annotation is Tree and key in parameters
    }
    with study.locating("parameters"):
        return model(**parameters)


def _check_keys(study: StudyFile, *, needs_tree: bool) -> None:
    with study.locating():
        if needs_tree and not study.keys.tree:
            raise ParameterError("this key is required; add it", ("tree",))
        for key in type(study.keys).model_fields:
            is_given = key in study.keys.model_fields_set
            if is_given and not needs_tree and key not in ("model", "parameters"):
                raise ParameterError(
                    f'{quoted(study.keys.model)} is for "stochalm run", which solves no program '
                    "on a tree; remove this key",
                    (key,),
                )


def _further_tree(study: StudyFile, key: str) -> Tree:
    """The table or recipe that a parameter names."""
    given, place = study.keys.parameters[key], ("parameters", key)
    with study.locating(), named_table(study.toml, given, place, TableOptions) as (path, own):
        options = own if isinstance(given, dict) else study.keys.table
        source = tree_or_recipe(path, options)
    return with_lower_case_keys(source if isinstance(source, Tree) else source.generate())
