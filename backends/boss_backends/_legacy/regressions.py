"""Models of formats 2 and 3, which saved a formula's text and none of the choices made from it."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt, listening

from .._regression._columns.column import Column, objects, tidy
from .._regression._columns.rows import OPTIONAL
from .._regression._columns.scope import Scope, spares_gaps
from .._regression._columns.times import DAY, EPOCH
from .._regression._fitting.plan import Arguments, Plan, special_calls
from .._regression._fitting.specification import remarks
from .._regression._language.formula import Formula, read_formula
from .._regression._language.saving import formula_of, plain_formula, plain_tree
from . import expansion
from .expressions import OldCalls, OldMeaning, with_ranges_spelled_out


def from_format_3(fields: dict[str, Any]) -> dict[str, Any]:
    saved = dict(fields["_given"])
    names, is_older = saved.pop("names"), saved.pop("is_format_2")
    given = Arguments(**{key: value for key, value in saved.items() if key != "formula"})
    columns = {name: Column(**column) for name, column in fields["_columns"].items()}
    if is_older:  # it was opened, and saved again
        return _with_the_reading_of_format_2(fields, given, columns)
    with listening(lambda _: None):  # it saved its doubts
        known = attrs.evolve(given.vocabulary(names), respelled=with_ranges_spelled_out)
        formula = read_formula(fields["formula"], known, special_calls())
        plain = plain_formula(formula)
        for own, e in zip(plain["expressions"], dict.fromkeys(formula.expressions), strict=True):
            own["tree"] = plain_tree(OldCalls(e).visit(e.tree))
        formula = formula_of(plain, given.alpha, given.env)
        plan = _old_plan(given, formula, Scope(columns, len(fields["_every_index"])))
    return fields | _resolved(given, plan)


def _old_plan(given: Arguments, formula: Formula, every: Scope) -> Plan:
    """Columns were sized over alpha's prior, knots were even, and rows of frequency 0 counted.

    Any missing value dropped its row, and an ordinal had only the levels that somebody chose.
    """
    choices = every.choices
    choices |= {"curved terms": [], "counted rows": None, OPTIONAL: []}
    choices |= {f"knots of {e.text}": None for e in formula.special if e.function == "s"}
    spared = (
        name
        for e in formula.expressions
        for part in e.walk()
        if spares_gaps(part) and not any(p.function == "lag" for p in part.walk())
        for name in part.columns
    )
    gaps = [mask for name in spared if (mask := every.columns[name].missing) is not None]
    if gaps:
        rows = Plan(given, formula, attrs.evolve(every, kept={}, choices=dict(choices))).data.rows
        rows = np.arange(every.size) if rows is None else rows
        choices["rows"] = rows[~np.any(gaps, axis=0)[rows]]
    with listening(lambda _: None):
        trial = Plan(given, formula, attrs.evolve(every, kept={}, choices=dict(choices)))
    if trial.response.family.categories:
        labels = trial.central.column(formula.response).present
        is_kept = all(isinstance(v, int) for v in labels) and list(labels) == sorted(labels)
        choices["scores"] = {v: int(v) if is_kept else rank for rank, v in enumerate(labels, 1)}
    return Plan(given, formula, every)


def from_format_2(fields: dict[str, Any]) -> dict[str, Any]:
    """It held the complete rows, as untyped arrays."""
    given = Arguments(*(fields[key] for key in ("_family", "_alpha", "_priors", "_env", "_kinds")))
    columns = {
        name: _typed(v, fields["_orders"].get(name)) for name, v in fields["_values"].items()
    }
    kept = {key: fields[key] for key in ("formula", "n_dropped")}
    return _with_the_reading_of_format_2(kept | {"_every_index": fields["_index"]}, given, columns)


def _typed(values: Any, levels: tuple[Any, ...] | None) -> Column:
    if values.dtype.kind == "M":
        return Column("date", (values - EPOCH) / DAY)
    if values.dtype == object:
        return Column("factor", objects(map(tidy, values.tolist())), levels=levels)
    return Column("flag" if values.dtype == bool else "number", values)


def _resolved(given: Arguments, plan: Plan) -> dict[str, Any]:
    return {
        "_given": attrs.asdict(given, recurse=False),
        "_parsed": plain_formula(plan.formula),
        "_columns": {k: attrs.asdict(c, recurse=False) for k, c in plan.data.columns.items()},
        "_choices": plan.data.choices,
    }


def _with_the_reading_of_format_2(
    fields: dict[str, Any], given: Arguments, columns: dict[str, Column]
) -> dict[str, Any]:
    given, doubts = attrs.evolve(given, env=dict(given.env)), list[Doubt]()
    # Durations were saved as numbers of days.
    columns = {k: attrs.evolve(c, may_be_days=c.kind == "number") for k, c in columns.items()}
    every = Scope(columns, len(fields["_every_index"]))
    with listening(doubts.append):
        formula = _old_formula(fields["formula"], given, every)
        _choose_events(formula, every)
        plan = _old_plan(given, formula, every)
    _join_light_stretches(plan)
    doubts += remarks(plan, fields["n_dropped"])
    remark = "It keeps the reading of the earlier release that saved it. Build it anew for today's."
    said = [doubt.plain() for doubt in dict.fromkeys(doubts)]
    return fields | _resolved(given, plan) | {"_doubts": said, "_remark": remark}


def _old_formula(text: str, given: Arguments, every: Scope) -> Formula:
    """It adds the functions that the formula now calls to the arguments' `env`."""
    known = attrs.evolve(given.vocabulary(list(every.columns)), logic={})  # & and | were Python's
    formula = read_formula(text, known, special_calls(), expansion.expand)
    formula.additions[:] = {e.function: e for e in formula.additions}.values()  # the last counted
    for e in (*formula.additions, *formula.special):
        if e in formula.additions or e.function in ("offset", "strata"):
            vars(e.tree)["keywords"] = []  # they were ignored
    plain, env = plain_formula(formula), given.env
    assert isinstance(env, dict)
    for saved, e in zip(plain["expressions"], dict.fromkeys(formula.expressions), strict=True):
        if e.function == "matern":  # its mesh was even, and ended a third of its extent away
            every.choices[f"margin of {e.text}"] = 1 / 3
        saved["tree"] = plain_tree(OldCalls(e).visit(OldMeaning(e, env).visit(e.tree)))
        saved["text"] = "Intercept" if e.text == "`Intercept`" else e.text
    return formula_of(plain, given.alpha, env)


def _choose_events(formula: Formula, every: Scope) -> None:
    """Any mixture of words for yes and no was read as such; and else the second label was a 1."""
    response, is_survival = formula.response, formula.response.function == "Surv"
    subject = response
    if is_survival:
        subject = response.argument(2, "event") or response.argument(1, "time2") or response
    if subject.parameters or subject.function in special_calls().responses:
        return
    if (column := every.column(subject)).is_factor:
        words = {label: str(label).strip().casefold() for label in column.present}
        yes, no = {"yes", "y", "true", "t", "1"}, {"no", "n", "false", "f", "0"}
        events = list(column.present[1:])
        if set(words.values()) <= yes | no:
            events = [label for label, word in words.items() if word in yes] or [True]
        every.choices.update(
            {"events": events} if is_survival else {"successes": events, "family": "binomial"}
        )


def _join_light_stretches(plan: Plan) -> None:
    """A step's stretch with under 1e-13 of the prior's mass was joined to a neighbour."""
    for own in (own for own in plan.parameters if own.edges is not None):
        assert own.edges is not None
        starts = np.flatnonzero(own.log_mass(np.arange(len(own.edges) - 1)) > np.log(1e-13))
        plan.data.choices[f"stretches of {own.name}"] = own.edges[[0, *starts[1:], -1]]
