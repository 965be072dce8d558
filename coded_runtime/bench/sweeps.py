"""One setting of a comparison, taken through several values."""

from __future__ import annotations

from typing import NamedTuple

from coded_runtime.arrays import as_number
from coded_runtime.errors import InputError

# Each setting's name on an axis, and its least value.
_SETTINGS = {
    "workers": ("workers", 1.0),
    "redundancy": ("storage bound of the coded schemes", 1.0),
    "delay": ("delays, as a multiple of the given ones", 0.0),
}


class Sweep(NamedTuple):
    setting: str
    values: list[float]

    @property
    def label(self) -> str:
        return _SETTINGS[self.setting][0]


def parse_sweep(text: str) -> Sweep:
    """Check text such as ``workers=4,8,16``."""
    setting, _, listed = (part.strip() for part in text.partition("="))
    try:
        numbers, least = [float(word) for word in listed.split(",")], _SETTINGS[setting][1]
    except (ValueError, KeyError):
        raise InputError(
            f"{text!r} is not a sweep; use workers=4,8, redundancy=1.25,2 or delay=0.5,1,2"
        ) from None
    values = sorted(
        {as_number(number, f"each swept value of {setting}", least) for number in numbers}
    )
    if setting == "workers" and any(value % 1 for value in values):
        raise InputError(f"a count of workers must be whole, unlike one of {listed}")
    return Sweep(setting, values)
