"""A client that threads share."""

import contextlib
import hmac
import itertools
import random
import signal
import subprocess
import sys
import threading
import time

import pytest

import keystead
from faults.fuzz.harness import ADMIN, new_engine
from keystead import spi
from keystead._client.client import Client
from keystead_openssl import _symmetric
from support.needs import eventually
from support.relay import PATIENCE

SECRET = bytes(range(32))


def tag(data):
    return hmac.digest(SECRET, data, "sha256")


@contextlib.contextmanager
def on_signal(handler):
    """Gives a function that makes the main thread run the handler."""
    before = signal.signal(signal.SIGUSR1, lambda *_: handler())
    try:
        yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_a_quick_call_does_not_wait_for_a_slow_one_on_the_same_key(relay, pool):
    with keystead.connect(relay.address) as ks:
        key = ks.import_key(None, SECRET, "HS256")
        threads = threading.active_count()
        relay.hold("mac_many")
        slow = pool.submit(key.mac_many, [b"slow"])
        go_on = relay.held()
        assert [key.mac(b"%d" % n) for n in range(50)] == [tag(b"%d" % n) for n in range(50)]
        assert not slow.done() and threading.active_count() <= threads + 1
        go_on()
        assert slow.result(PATIENCE) == [tag(b"slow")]


def test_an_embedded_client_makes_no_quick_call_wait_either(tmp_path, pool, monkeypatch):
    begun, go_on = threading.Event(), threading.Event()
    real = _symmetric._Hmac.mac

    def mac(self, data):
        if data == b"slow":
            begun.set()
            assert go_on.wait(PATIENCE)
        return real(self, data)

    monkeypatch.setattr(_symmetric._Hmac, "mac", mac)
    with keystead.open(tmp_path) as ks:
        key = ks.import_key("k", SECRET, "HS256")
        slow = pool.submit(key.mac, b"slow")
        assert begun.wait(PATIENCE)
        assert key.mac(b"quick") == tag(b"quick")
        closing = pool.submit(ks.close)
        time.sleep(0.05)
        assert not closing.done()
        go_on.set()
        assert (slow.result(PATIENCE), closing.result(PATIENCE)) == (tag(b"slow"), None)


def test_every_thread_gets_its_own_answers_whatever_their_size(any_relay, pool):
    def work(seed):
        chance = random.Random(seed)
        for _ in range(25):
            data = chance.randbytes(chance.choice([0, 9, 9, 9, 40_000, 700_000]))
            assert mac.mac(data) == tag(data)
            assert cipher.decrypt(cipher.encrypt(data)) == data
            secret, box = cipher.data_key()
            assert cipher.decrypt(box) == secret
            ks.create_key(None, "HS256")  # dropped at once

    with keystead.connect(any_relay.address) as ks:
        mac, cipher = ks.import_key(None, SECRET, "HS256"), ks.create_key(None, "A256GCM")
        assert list(pool.map(work, range(6))) == [None] * 6
    assert len(any_relay.connections) == 1


def test_threads_take_turns_on_a_stream(ks, pool):
    part = bytes(300_000)
    stream = ks.import_key(None, SECRET, "HS256").mac_stream()
    list(pool.map(stream.update, [part] * 32))
    assert stream.finalize() == tag(part * 32)


def test_a_timeout_fails_no_other_call_and_leaks_no_handle(relay, pool, name):
    with keystead.connect(relay.address, timeout=1) as ks:
        key = ks.import_key(None, SECRET, "HS256")
        stream = key.mac_stream()
        for action in ("verify_audit", "create_key", "update_stream"):
            relay.hold(action)
        unlimited = pool.submit(ks.verify_audit)
        late = pool.submit(ks.create_key, name, "HS256"), pool.submit(stream.update, b"part")
        for call in late:
            with pytest.raises(keystead.Unavailable, match="did not answer.*may or may not"):
                call.result(PATIENCE)
        for go_on in [relay.held() for _ in range(3)]:
            go_on()
        eventually(lambda: unlimited.done())
        assert unlimited.result().problem is None
        with pytest.raises(keystead.InvalidState):
            stream.finalize()

        def released():
            assert key.mac(b"m") == tag(b"m")
            return sum(len(fields.get("handles", ())) for _, fields in relay.requests) == 2

        eventually(released)
    assert len(relay.connections) == 1


def test_a_key_that_is_closed_during_a_call_is_released_after_it(relay, pool):
    with keystead.connect(relay.address) as ks:
        key = ks.import_key(None, SECRET, "HS256")
        relay.hold("mac")
        slow = pool.submit(key.mac, b"m")
        go_on = relay.held()
        key.close()
        ks.whoami()
        assert relay.count("release") == 0
        go_on()
        assert (slow.result(PATIENCE), relay.count("release")) == (tag(b"m"), 1)


@pytest.mark.parametrize("interruption", [KeyboardInterrupt, TimeoutError])
def test_an_interrupted_wait_disturbs_no_other_call(relay, pool, interruption):
    def interrupt():
        raise interruption

    def other():
        first = relay.held()
        relay.hold("mac")
        second = pool.submit(key.mac, b"other")
        both = first, relay.held()
        time.sleep(0.1)  # for the main thread to fall asleep
        send_signal()
        return second, both

    with keystead.connect(relay.address) as ks, on_signal(interrupt) as send_signal:
        key = ks.import_key(None, SECRET, "HS256")
        relay.hold("mac")
        meanwhile = pool.submit(other)
        with pytest.raises(interruption):
            key.mac(b"interrupted")
        second, held = meanwhile.result(PATIENCE)
        for go_on in held:
            go_on()
        assert (second.result(PATIENCE), key.mac(b"next")) == (tag(b"other"), tag(b"next"))


def test_interrupts_at_any_moment_never_give_a_wrong_answer(ks, name, pool):
    key, chance, done = ks.import_key(name, SECRET, "HS256"), random.Random(1), threading.Event()
    armed, interrupts = [], 0

    def interrupt():
        if armed:
            armed.clear()
            raise KeyboardInterrupt

    def pester():
        while not done.wait(chance.random() / 2000):
            send_signal()

    def bystander():
        while not done.wait(0.002):
            with contextlib.suppress(keystead.Unavailable):  # after three losses in a row
                assert key.mac(b"bystander") == tag(b"bystander")

    with on_signal(interrupt) as send_signal:
        others = pool.submit(pester), pool.submit(bystander)
        try:
            while interrupts < 300:
                data = chance.randbytes(8)
                try:
                    armed.append(True)
                    got = key.mac(data)
                    armed.clear()
                except KeyboardInterrupt:
                    interrupts += 1
                    got = key.mac(data)
                assert got == tag(data)
        finally:
            armed.clear()
            done.set()
            assert [each.result(PATIENCE) for each in others] == [None, None]


def test_a_signal_handler_cannot_call_in_the_middle_of_a_call(relay, pool):
    def handler():
        with pytest.raises(keystead.InvalidState, match="signal handler"):
            key.mac(b"nested")
        spare.close()
        go_on[0]()

    with keystead.connect(relay.address) as ks, on_signal(handler) as send_signal:
        key, spare, go_on = ks.import_key(None, SECRET, "HS256"), ks.create_key(None, "HS256"), []
        relay.hold("mac")
        pool.submit(lambda: (go_on.append(relay.held()), time.sleep(0.1), send_signal()))
        assert key.mac(b"m") == key.mac(b"m") == tag(b"m")
        assert relay.count("release") == 1


def test_an_old_daemon_gets_one_call_at_a_time_and_the_wait_is_not_timed(old_relay, pool):
    with keystead.connect(old_relay.address, timeout=1) as ks:
        old_relay.hold("verify_audit")
        slow = pool.submit(ks.verify_audit)
        go_on = old_relay.held()
        quick = pool.submit(ks.random, 5)
        time.sleep(1.2)
        assert old_relay.count("random") == 0
        go_on()
        assert (slow.result(PATIENCE).problem, len(quick.result(PATIENCE))) == (None, 5)


def test_after_an_old_daemons_timeout_the_calls_that_waited_go_on(old_relay, pool, name):
    with keystead.connect(old_relay.address, timeout=1) as ks:
        old_relay.hold("random")
        stuck = pool.submit(ks.random, 1)
        old_relay.held()
        assert ks.create_key(name, "HS256").name == name
        with pytest.raises(keystead.Unavailable, match="did not answer"):
            stuck.result(PATIENCE)


class Plain:
    """A third party's channel, which says nothing of threads."""

    def __init__(self, channel):
        self.close, self.abandon, self._call = channel.close, channel.abandon, channel.call
        self.inside, self.most, self.blocks = [], 0, False

    def call(self, request, trace=None):
        if self.blocks:
            raise spi.WouldBlock("reads")
        self.inside.append(request)
        time.sleep(0.001)
        self.most = max(self.most, len(self.inside))
        self.inside.pop()
        return self._call(request, trace)


@pytest.fixture
def plain(tmp_path):
    with contextlib.closing(new_engine(tmp_path)) as engine:
        yield Plain(engine.mediator.session(ADMIN))


def test_a_channel_that_is_not_concurrent_gets_one_call_at_a_time(plain, pool):
    with Client(lambda: plain) as ks:
        assert [len(each) for each in pool.map(ks.random, range(1, 40))] == list(range(1, 40))
    assert plain.most == 1


def test_a_call_that_must_leave_the_loop_leaves_the_client_as_it_was(plain, pool):
    with Client(lambda: plain) as ks:
        key, spare = ks.import_key(None, SECRET, "HS256"), ks.create_key(None, "HS256")
        stream = key.mac_stream()
        plain.blocks = True
        calls = [lambda: key.mac(b"m"), lambda: stream.update(b"m"), ks.keys, spare.close]
        for call in calls:
            with pytest.raises(spi.WouldBlock):
                call()
        plain.blocks = False
        assert [pool.submit(call).result(PATIENCE) for call in calls] == [tag(b"m"), None, [], None]
        assert stream.finalize() == tag(b"m")


@pytest.mark.parametrize("reconnecting", [False, True])
def test_an_interrupt_after_any_step_leaves_the_client_usable(relay, name, pool, reconnecting):
    # Python ignores an error while it collects a handle or a generator.
    ignoring = "drop", "__del__", "frames", "_attempts"

    def interrupt(frame, event, _):
        # Python runs signal handlers where a function begins, and where one of its own returns.
        ours = "keystead" in frame.f_code.co_filename and frame.f_code.co_name not in ignoring
        if event in ("call", "c_return") and ours and next(steps) == step:
            raise KeyboardInterrupt

    with keystead.connect(relay.address, timeout=5) as ks:
        key = ks.import_key(name, SECRET, "HS256")
        step = -1
        while True:
            step, steps = step + 1, itertools.count()
            if reconnecting:
                relay.stop()
            sys.setprofile(interrupt)
            try:
                assert key.mac(b"first") == tag(b"first")
                break
            except KeyboardInterrupt:
                assert pool.submit(key.mac, b"next").result(PATIENCE) == tag(b"next")
            finally:
                sys.setprofile(None)
    assert step > 10 and next(steps) <= step


def test_a_finalizer_can_make_its_first_calls_while_python_exits(shared_daemon, ks, name):
    ks.import_key(name, SECRET, "HS256")
    program = f"""
import keystead

class Owner:
    def __del__(self):
        print(self.key.mac(b"m").hex())
        try:
            self.key.encrypt(b"m")
        except keystead.Error:
            self.key.destroy()

owner, _ = Owner(), keystead.Error
owner.key = keystead.connect({shared_daemon.address!r}).key({name!r})
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr, ks.keys(name)) == (tag(b"m").hex(), "", [])
