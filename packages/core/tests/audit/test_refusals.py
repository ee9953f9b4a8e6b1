"""Repeated refusals are counted: none is lost, and neither the log nor memory grows with them."""

import contextlib
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import keystead
from keystead._audit.writer import resource_field
from keystead._kernel.mediator import refusals
from keystead._kernel.mediator.refusals import ALLOWANCE, REFILL, UNKNOWN, Refusals
from keystead.spi import Credentials
from support.audit_logs import START, Logs


class Door:
    def __init__(self, logs):
        self.logs, self.failing = logs, False
        self._log = logs.open()
        self.refusals = Refusals(self, lambda: logs.now)

    def write_group(self, entries):
        if self.failing:
            raise keystead.Unavailable("the disk is full")
        self._log.write_group(entries)

    def refuse(self, name="k", *, who="bob", action="mac", uid=1, pid=7, **options):
        caller = Credentials(source=f"unixsocket uid={uid} pid={pid}", peer=f"uid={uid}")
        resource = resource_field(f"alice:{name}")
        self.refusals.record(who, caller, action, f"no right to {name}", resource, **options)

    def second(self):
        self.logs.now += 1
        self.refusals.tick()

    def records(self):
        assert self.logs.verify().problem is None
        return self.logs.on_disk()


@pytest.fixture
def door(tmp_path):
    with Logs(tmp_path / "audit") as logs:
        yield Door(logs)


def total(records):
    return sum(record.get("repeats", 1) for record in records)


def test_the_first_is_written_at_once_and_the_rest_are_counted_with_all_their_facts(door):
    door.refuse(items=3)
    (first,) = door.records()
    for _ in range(4):
        door.logs.now += 0.125
        door.refuse(items=3)
    assert door.records() == [first]
    door.second()
    _, counted = door.records()
    facts = "v", "identity", "source", "action", "resource", "allowed", "reason", "count"
    assert [counted[name] for name in facts] == [first[name] for name in facts]
    assert (counted["v"], counted["count"], counted["repeats"]) == (1, 3, 4)
    assert counted["first"] == "2030-01-01T12:00:00.125000Z"
    assert counted["last"] == "2030-01-01T12:00:00.500000Z"
    assert "repeats" not in first and "varied" not in counted


def test_a_run_has_one_record_a_second_and_ends_with_a_pause(door):
    for _ in range(300):
        door.refuse()
        door.refuse()
        door.second()
    assert [record.get("repeats") for record in door.records()] == [None, 1] + [2] * 299
    door.second()
    door.refuse()
    assert "repeats" not in door.records()[301]


def test_a_count_is_written_before_its_callers_next_kind_of_refusal(door):
    for name in "aaab":
        door.refuse(name)
    found = [(each["resource"], each.get("repeats")) for each in door.records()]
    assert found == [("alice:a", None), ("alice:a", 2), ("alice:b", None)]


def test_a_caller_that_reconnects_stays_in_its_run(door):
    for pid in range(1000):
        door.refuse(pid=pid)
    door.second()
    first, counted = door.records()
    assert (first["source"], counted["source"]) == ("unixsocket uid=1 pid=0", "unixsocket uid=1")
    assert (counted["repeats"], counted["resource"]) == (999, "alice:k")
    assert counted["varied"] == {"source": [f"unixsocket uid=1 pid={n}" for n in range(1, 9)]}


def test_a_caller_that_varies_a_name_is_counted_by_action_and_costs_others_nothing(door):
    for number in range(5000):
        door.refuse(f"k{number}")
    door.refuse("other", who="carol")
    door.second()
    *single, carols, counted = door.records()
    assert [each["resource"] for each in single] == [f"alice:k{n}" for n in range(ALLOWANCE + 1)]
    assert carols["resource"] == "alice:other"
    assert total([*single, counted]) == 5000
    assert (counted["identity"], counted["source"]) == ("bob", "unixsocket uid=1 pid=7")
    assert (counted["action"], counted["resource"], counted["reason"]) == ("mac", None, "various")
    assert counted["varied"]["resource"] == [f"alice:k{n}" for n in range(201, 209)]
    assert counted["varied"]["reason"][0] == "no right to k201"


@pytest.mark.parametrize("field", ["name", "action", "uid", "items"])
@pytest.mark.parametrize("who", ["bob", UNKNOWN])
@pytest.mark.parametrize("period", [150, 10**9])
def test_whatever_varies_the_log_grows_slowly_and_memory_is_given_back(door, field, who, period):
    for second in range(6):
        before = len(door.logs.on_disk())
        for number in range(second * 600, second * 600 + 600):
            value = number % period
            door.refuse(who=who, **{field: str(value) if field == "action" else value})
        door.second()
    records = door.records()
    assert total(records) == 3600
    callers = refusals.STRANGERS if (who, field) == (UNKNOWN, "uid") else 0
    assert len(records) - before <= 2 * (REFILL + refusals.ACTIONS + 2 + callers)
    for _ in range(ALLOWANCE // REFILL + 2):
        door.second()
    assert not door.refusals._identities and not door.refusals._strangers


def test_the_longest_texts_leave_a_record_that_can_be_read(door):
    for number in range(300):
        door.refuse(f"{number}" + "\U0001f511" * 5000)
    door.second()
    assert total(door.logs.read()[0]) == total(door.records()) == 300


def test_counts_outlast_a_log_that_fails_and_take_bounded_memory(door):
    door.failing = True
    with pytest.raises(keystead.Unavailable):
        door.refuse()
    for number in range(3000):
        with contextlib.suppress(keystead.Unavailable):
            door.refuse(number)
        door.refusals.tick()
    assert len(door.refusals._runs()) == ALLOWANCE + 1
    door.failing = False
    door.second()
    assert total(door.records()) == 3001


def test_closing_writes_the_counts_or_says_how_many_are_missing(door, caplog):
    for _ in range(5):
        door.refuse()
    door.failing = True
    door.refusals.close()
    assert "4 refusals are missing" in caplog.text
    door.failing = False
    door.refusals.close()
    door.refuse()
    assert [record.get("repeats") for record in door.records()] == [None, 4, 1]


def test_a_counted_record_is_found_by_the_times_of_its_refusals(door):
    door.refuse()
    door.logs.now += 0.25
    door.refuse()
    door.refuse()
    door.second()
    assert total(door.logs.read(until=START + 0.125)[0]) == 1
    assert total(door.logs.read(until=START + 0.25)[0]) == 3
    assert total(door.logs.read(since=START + 0.25, key="k", identity="bob", allowed=False)[0]) == 2
    assert total(door.logs.read(since=START + 2)[0]) == 0


def test_threads_lose_no_count(door):
    def refuse(thread):
        for number in range(2000):
            door.refuse(number % 3)
            if number % 100 == thread:
                door.refusals.tick()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(refuse, range(4)))
    door.refusals.close()
    assert total(door.records()) == 8000


REFUSAL = st.tuples(st.sampled_from(["bob", UNKNOWN]), st.sampled_from("abc"), st.booleans())


@given(st.lists(REFUSAL | st.sampled_from(["second", "flush", "fault"]), max_size=60))
def test_any_order_of_refusals_seconds_and_faults_keeps_each_count(steps):
    with tempfile.TemporaryDirectory() as folder, Logs(Path(folder) / "audit") as logs:
        door, found = Door(logs), Counter()
        for pid, step in enumerate(steps):
            with contextlib.suppress(keystead.Unavailable):
                if step == "fault":
                    door.failing = not door.failing
                elif isinstance(step, str):
                    door.second() if step == "second" else door.refusals.flush()
                else:
                    door.refuse(step[1], who=step[0], allowed=step[2], pid=pid)
        door.failing = False
        door.refusals.close()
        for each in door.records():
            found[each["identity"], each["resource"][-1], each["allowed"]] += total([each])
    assert found == Counter(step for step in steps if isinstance(step, tuple))
