import pytest

from coded_runtime import InputError
from coded_runtime.runtime.wire.addresses import endpoint, is_local


@pytest.mark.parametrize(
    ("typed", "expected", "local"),
    [
        ("5555", "tcp://127.0.0.1:5555", True),
        (":5555", "tcp://127.0.0.1:5555", True),
        ("localhost:0", "tcp://127.0.0.1:*", True),
        ("tcp://[::1]:7", "tcp://[::1]:7", True),
        ("ipc:///run/x", "ipc:///run/x", True),
        ("tcp://*:5555", "tcp://*:5555", False),
        ("0.0.0.0:5555", "tcp://0.0.0.0:5555", False),
        ("tcp://[::]:7", "tcp://[::]:7", False),
        ("127.0.0.1.example:7", "tcp://127.0.0.1.example:7", False),
    ],
)
def test_addresses_as_people_type_them(typed, expected, local):
    assert endpoint(typed, bind=True) == expected
    assert is_local(expected) == local


@pytest.mark.parametrize("typed", ["", "host", "udp://host:1", "host:70000", "*:5555", "host:0"])
def test_what_cannot_be_connected_to_is_refused(typed):
    with pytest.raises(InputError):
        endpoint(typed, bind=False)
