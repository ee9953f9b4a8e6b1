"""The short form of the fault runs."""

import pytest

from faults import clients, clock, damage, descriptors, disks, kills, recovery, soak


@pytest.mark.parametrize(
    "faults",
    [kills, recovery, disks, damage, descriptors, clock, clients, soak],
    ids=lambda module: module.__name__.removeprefix("faults."),
)
def test_no_key_is_lost_and_service_goes_on(faults, impatient):
    assert faults.run(seed=1, short=True)
