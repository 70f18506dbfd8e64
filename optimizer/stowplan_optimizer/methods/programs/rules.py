"""Limits, spreads and affinities as rows of the direct model."""

import math

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Instance, Ints, RuleKind
from stowplan_optimizer.methods.programs.linear_model import Indices, LinearModel, refuse_if_large


def coexisting(instance: Instance, items: Ints) -> list[Ints]:
    """The largest sets of these items that are alive together: those at the last start before an end."""
    starts, ends = instance.first_period[items], instance.end_period[items]
    moments = np.unique(starts)
    return [
        items[(starts <= moment) & (moment < ends)] for moment in moments[np.unique(moments.searchsorted(ends) - 1)]
    ]


def add_rules(name: str, model: LinearModel, instance: Instance, x: Indices) -> None:
    rules = instance.rules
    refuse_if_large(name, x.size, (len(rules.counted.values) + len(rules.subjects.values)) / len(x))
    for number, kind in enumerate(rules.kind):
        rule = _Rule(model, instance, x, number)
        {RuleKind.LIMIT: rule.add_limit, RuleKind.SPREAD: rule.add_spread, RuleKind.AFFINITY: rule.add_affinity}[kind]()


class _Rule:
    """Adds one rule to the model, as a row for each domain. The rows of exempt domains have no limit."""

    def __init__(self, model: LinearModel, instance: Instance, x: Indices, number: int) -> None:
        rules, scope = instance.rules, instance.rules.scope[number]
        self._model, self._instance = model, instance
        self._subjects, self._counted = rules.subjects.row(number), rules.counted.row(number)
        self._amount, self._least_is_zero = int(rules.amount[number]), rules.least_is_zero[number]
        seen = rules.domain[scope] != NOWHERE
        self._x, self._seen, self._domain = x, seen, rules.domain[scope, seen]
        self._enforced = np.bincount(self._domain, rules.enforced[scope, seen]) > 0
        self._all = self._copies(self._counted)

    def add_limit(self) -> None:
        for alive in coexisting(self._instance, np.union1d(self._subjects, self._counted)):
            counted, subjects = np.intersect1d(self._counted, alive), np.intersect1d(self._subjects, alive)
            if self._copies(counted) <= self._amount:
                continue
            if np.isin(counted, subjects).all():
                self._add(self._rows(self._amount), counted)
            else:
                self._add(self._rows_if(self._presence(subjects), self._amount), counted)

    def add_spread(self) -> None:
        least = self._model.variables(1, 0 if self._least_is_zero else self._all)
        below_all = self._model.rows(len(self._enforced), lower=0)
        skews = self._rows_if(self._presence(self._subjects), self._amount)
        for rows in (below_all, skews):
            self._add(rows, self._counted)
            self._model.add(rows, least, -1)

    def add_affinity(self) -> None:
        model, domains = self._model, len(self._enforced)
        has_all, total = model.variables(domains), model.variables(1, self._all)
        counting = model.rows(1, 0, 0)
        model.add(counting, self._x[self._counted][:, self._seen])
        model.add(counting, total, -1)
        model.at_most(has_all, total)
        elsewhere = self._rows_if(has_all, 0)
        model.add(elsewhere, total)
        self._add(elsewhere, self._counted, -1)
        anchored = self._rows(0)
        model.add(anchored, np.stack([self._presence(self._subjects), has_all]), [[1], [-1]])
        self._add(anchored, np.setdiff1d(self._counted, self._subjects), -1)

    def _copies(self, items: Ints) -> int:
        return int(self._instance.count[items].sum())

    def _rows(self, most: int) -> Indices:
        return self._model.rows(len(self._enforced), upper=np.where(self._enforced, most, math.inf))

    def _rows_if(self, condition: Indices, most: int) -> Indices:
        """Rows whose limit, where the condition is 0, is out of the counted copies' reach."""
        rows = self._rows(most + self._all)
        self._model.add(rows, condition, self._all)
        return rows

    def _add(self, rows: Indices, items: Ints, sign: int = 1) -> None:
        self._model.add(rows[self._domain], self._x[items][:, self._seen], sign)

    def _presence(self, items: Ints) -> Indices:
        """A variable that is 1 in each enforced domain that holds any of the items."""
        present, rows = self._model.variables(len(self._enforced)), self._rows(0)
        self._add(rows, items)
        self._model.add(rows, present, -self._copies(items))
        return present
