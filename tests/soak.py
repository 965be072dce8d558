"""Which tests wait for ``--soak``: those marked ``soak``, most cases of a ``grid``, and all but the
first case of one marked ``first_case``.
"""

import itertools
import math
from collections import defaultdict

import pytest
from hypothesis import settings


def soak_except(values, quick):
    """Cases for ``parametrize``, which are soak tests unless they are in ``quick``."""
    assert all(value in values for value in quick)
    return [pytest.param(v, marks=() if v in quick else pytest.mark.soak) for v in values]


def examples(count):
    """The examples of a property test: ``count`` with ``--soak``, and a share of them without."""
    return math.ceil(count * settings().max_examples / 100)


def quick_tests(items):
    kept, firsts, grids = set(), {}, defaultdict(dict)
    for item in items:
        if item.get_closest_marker("soak"):
            continue
        if item.get_closest_marker("first_case"):
            firsts.setdefault((item.parent, item.originalname), item)
        elif item.get_closest_marker("grid") and hasattr(item, "callspec"):
            grids[item.parent, item.originalname][item] = _choices(item)
        else:
            kept.add(item)
    return kept.union(firsts.values(), *map(covering, grids.values()))


def covering(cases):
    """A few of the cases that between them make every choice, in as many pairs as they can."""
    pairs = {case: set(itertools.combinations(choices, 2)) for case, choices in cases.items()}
    missing, paired, chosen = set().union(*cases.values()), set(), []
    while missing:
        best = max(cases, key=lambda c: (len(missing & set(cases[c])), len(pairs[c] - paired)))
        chosen.append(best)
        missing -= set(cases[best])
        paired |= pairs[best]
    return chosen


def _choices(item):
    """The entry that this case takes from each ``parametrize`` mark and each fixture."""
    values, rows = dict(item.callspec.params), []
    for mark in item.iter_markers("parametrize"):
        names = mark.args[0]
        names = names.replace(",", " ").split() if isinstance(names, str) else names
        rows.append(tuple((name, id(values.pop(name))) for name in names))
    return rows + [(name, id(value)) for name, value in values.items()]
