"""Sweeps, which repeat a comparison for several values of a setting. Several form a grid."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from coded_runtime.arrays import as_number
from coded_runtime.errors import InputError

AXES = {
    "workers": "workers",
    "replies": "replies waited for",
    "redundancy": "storage bound of the coded schemes",
    "delay": "delays, as a multiple of the given ones",
}
"""The settings that can be swept, each with its name on a figure's axis."""
COUNTS = ("workers", "replies")


class Sweep(NamedTuple):
    setting: str
    values: list[float]


def parse_sweeps(texts: Sequence[str]) -> list[Sweep]:
    """Check texts such as ``workers=4,8,16``. Those of one setting are joined."""
    found: dict[str, set[float]] = {}
    for text in texts:
        setting, _, listed = (part.strip() for part in text.partition("="))
        try:
            numbers, _ = [float(word) for word in listed.split(",")], AXES[setting]
        except (ValueError, KeyError):
            raise InputError(
                f"{text!r} is not a sweep; use workers=4,8, replies=2,3, redundancy=1.25,2 or "
                "delay=0.5,1,2"
            ) from None
        least = float(setting != "delay")
        values = {as_number(each, f"each swept value of {setting}", least) for each in numbers}
        if setting in COUNTS and any(value % 1 for value in values):
            raise InputError(f"a count of {setting} must be whole, unlike one of {listed}")
        found.setdefault(setting, set()).update(values)
    return [Sweep(setting, sorted(values)) for setting, values in found.items()]


def grid(sweeps: Sequence[Sweep]) -> list[dict[str, float]]:
    """Every combination of the sweeps' values. Those with the same workers follow each other."""
    settings = [sweep.setting for sweep in sweeps]
    combinations = itertools.product(*(sweep.values for sweep in sweeps))
    points = [dict(zip(settings, values, strict=True)) for values in combinations]
    return sorted(points, key=lambda point: point.get("workers", 0))
