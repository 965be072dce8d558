"""Compare what is found today with what a release recorded."""

import pytest


def assert_holds(found, released, tolerance, where="", **tolerances):
    """``found`` has all of ``released``, and may have more keys. Some have their own tolerance."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in found, f"{where}.{key}"
            own = tolerances.get(key, tolerance)
            assert_holds(found[key], value, own, f"{where}.{key}", **tolerances)
    elif isinstance(released, list):
        assert len(found) == len(released), where
        for index, pair in enumerate(zip(found, released, strict=True)):
            assert_holds(*pair, tolerance, f"{where}[{index}]", **tolerances)
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=tolerance, abs=tolerance), where
    else:
        assert found == released, where
