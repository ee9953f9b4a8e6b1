"""The conformance suite for providers."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import attrs
import pytest

from keystead._contracts.key_handle import KeyHandle
from keystead._contracts.provider import Provider
from keystead._model.algorithms import ALGORITHMS, OPERATIONS, Algorithm, find_algorithm
from keystead._model.errors import Error, InvalidArgument, NotFound, Unsupported
from keystead._model.hashes import HASH_BYTES
from keystead._model.zeroization import wipe
from keystead.testing._keyring import Key, Keyring
from keystead.testing._operation_checks import OperationChecks, default_scheme, has_witness
from keystead.testing._reference import Reference, new_secret, public_key_of

_THREADS = 8


@contextlib.contextmanager
def _about(subject: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        error.add_note(f"while checking {subject}")
        raise


def _for_samples(keyring: Keyring, check: Callable[[Algorithm], None]) -> None:
    """Check one algorithm of each standard family, and each that the provider brings."""
    samples: dict[str, Algorithm] = {}
    for algorithm in sorted(keyring.declared.values(), key=lambda a: a.bits or 0):
        if has_witness(algorithm):
            kind = algorithm.family if algorithm.name in ALGORITHMS else algorithm.name
            samples.setdefault(kind, algorithm)
    assert samples, "no declared algorithm can use a secret"
    for algorithm in samples.values():
        with _about(algorithm.name):
            check(algorithm)


def _open(keyring: Keyring, key: Key) -> OperationChecks:
    return OperationChecks(keyring, key, keyring.load(key))


def _in_threads(work: Callable[[int], None]) -> None:
    start = threading.Barrier(_THREADS)

    def run(number: int) -> None:
        start.wait()
        work(number)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(run, range(_THREADS)))
    finally:
        sys.setswitchinterval(interval)


def _undeclared_calls(algorithm: Algorithm, hash: str) -> dict[str, Callable[[KeyHandle], object]]:
    data, scheme = bytes(range(32)), default_scheme(algorithm)
    calls: dict[str, Callable[[KeyHandle], object]] = {
        "encrypt": lambda h: h.encrypt(data, b""),
        "decrypt": lambda h: (
            h.decrypt(data[:12], data, b"")
            if algorithm.symmetric
            else h.oaep_decrypt(data, hash, b"")
        ),
        "mac": lambda h: h.mac(data),
        "sign": lambda h: h.sign(data, scheme),
        "verify": lambda h: h.verify(data, data, scheme),
        "wrap": lambda h: h.wrap(memoryview(data)),
        "unwrap": lambda h: h.unwrap(data),
        "agree": lambda h: h.agree(data),
        "derive": lambda h: h.derive(32, b"", b""),
    }
    # `PublicKeyHandle` verifies whether or not the backend can.
    inherited = ALGORITHMS.get(algorithm.name, algorithm).operations & {"verify"}
    return {name: calls[name] for name in sorted(OPERATIONS - algorithm.operations - inherited)}


class ProviderSuite:
    """The `Provider` and `KeyHandle` contracts as pytest tests.

    Subclass it as `TestSomething`, with a `provider` fixture of class scope or wider. The suite
    connects the provider, follows what it declares, and destroys the keys that it made. Give it a
    test token or server, and never one that holds real keys.

    It cannot make a backend fail. Test timeouts, lost connections, `close` and `adopt` yourself.

    Attributes:
        complete: Whether to demand what a backend may otherwise call `Unsupported`: both generation
            and import, export, every hash, PSS, prehashed data, OAEP labels, empty messages, and
            HMAC keys that are not as long as the hash.
    """

    complete: bool = False

    @pytest.fixture(scope="class")
    @classmethod
    def _shared_keyring(cls, provider: Provider) -> Iterator[Keyring]:
        provider.connect()
        keyring = Keyring(provider, complete=cls.complete)
        yield keyring
        keyring.destroy_all()

    @pytest.fixture
    def _keyring(self, _shared_keyring: Keyring) -> Iterator[Keyring]:
        yield _shared_keyring
        try:
            _shared_keyring.release_all()
        finally:
            _shared_keyring.destroy_unshared()

    def test_declarations_are_well_formed(self, _keyring: Keyring) -> None:
        provider = _keyring.provider
        declared = list(provider.algorithms())
        assert declared, "it declares no algorithm"
        assert len({a.name.lower() for a in declared}) == len(declared), "a name is declared twice"
        for algorithm in declared:
            assert algorithm.operations and algorithm.operations <= OPERATIONS, algorithm.name
            if standard := find_algorithm(algorithm.name):
                assert algorithm == standard.only(*algorithm.operations), "a standard one differs"
        assert provider.oaep_hashes and set(provider.oaep_hashes) <= {"sha1", *HASH_BYTES}
        assert provider.serial or not provider.read_only, "a read-only backend needs a serial"

    @pytest.mark.parametrize("name", ALGORITHMS)
    def test_standard_algorithm_matches_cryptography_or_is_unsupported(
        self, _keyring: Keyring, name: str
    ) -> None:
        algorithm = _keyring.declared.get(name)
        if algorithm is None:
            algorithm = ALGORITHMS[name]
            assert isinstance(_keyring.provider.why_unsupported(algorithm, None), str | None)
            with pytest.raises(Unsupported):
                _keyring.generate(_keyring.spec(algorithm))
            if algorithm.symmetric:
                with pytest.raises(Unsupported):
                    _keyring.import_key(_keyring.spec(algorithm), new_secret(algorithm))
            return
        if "verify" in algorithm.operations:
            secret, scheme = new_secret(algorithm), default_scheme(algorithm)
            alone = _keyring.load_public(_keyring.spec(algorithm), public_key_of(secret))
            alone.verify(Reference(algorithm, secret).sign(b"hello", scheme), b"hello", scheme)
            if algorithm.operations == {"verify"}:
                return
        keys = {"a new key": _keyring.shared(algorithm)}
        if _keyring.complete:
            assert keys["a new key"].secret is None, "it cannot generate"
        with _keyring.optional():
            spec = _keyring.spec(algorithm)
            keys["an imported key"] = _keyring.import_key(spec, new_secret(algorithm))
        for subject, key in keys.items():
            with _about(subject):
                _open(_keyring, key).check()
        for length in (20, 131) if algorithm.family == "hmac" else ():
            with _about(f"a key of {length} bytes"), _keyring.optional(InvalidArgument):
                secret = os.urandom(length)
                handle = _keyring.load(_keyring.import_key(_keyring.spec(algorithm), secret))
                assert handle.mac(b"hello") == Reference(algorithm, secret).mac(b"hello")

    def test_its_own_algorithms_round_trip_and_unknown_ones_are_unsupported(
        self, _keyring: Keyring
    ) -> None:
        for name, algorithm in _keyring.declared.items():
            if name not in ALGORITHMS:
                with _about(name):
                    _open(_keyring, _keyring.shared(algorithm)).check()
        with pytest.raises(Unsupported):
            _keyring.generate(_keyring.spec(Algorithm("No-Such-Algorithm", frozenset({"sign"}))))

    def test_undeclared_operations_are_unsupported(self, _keyring: Keyring) -> None:
        def check(algorithm: Algorithm) -> None:
            handle = _keyring.load(_keyring.shared(algorithm))
            calls = _undeclared_calls(algorithm, _keyring.provider.oaep_hashes[0])
            for operation, call in calls.items():
                with _about(operation), pytest.raises(Unsupported):
                    call(handle)

        _for_samples(_keyring, check)

    def test_each_new_key_is_a_different_key(self, _keyring: Keyring) -> None:
        def check(algorithm: Algorithm) -> None:
            first = _open(_keyring, _keyring.shared(algorithm))
            holds_first = first.witness()
            second = _keyring.make(_keyring.spec(algorithm))
            if second.secret is None or second.secret != first.key.secret:
                assert not holds_first(_keyring.load(second)), "two keys are the same"
            assert holds_first(first.handle), "a new key replaced an older one"

        _for_samples(_keyring, check)

    def test_a_key_outlives_its_handles_and_the_connection(self, _keyring: Keyring) -> None:
        later: list[tuple[Key, Callable[[KeyHandle], bool]]] = []

        def check(algorithm: Algorithm) -> None:
            first = _open(_keyring, _keyring.shared(algorithm))
            holds_it = first.witness()
            assert holds_it(handle := first.handle)
            if first.key.spec.persistent:
                handle = _keyring.load(first.key)
                assert _keyring.release(first.handle), "release kept a view of the blob"
                assert holds_it(handle), "one handle's release harmed another"
                later.append((first.key, holds_it))
            assert _keyring.release(handle), "release kept a view of the blob"

        _for_samples(_keyring, check)
        _keyring.provider.connect()
        for key, holds_it in later:
            assert holds_it(_keyring.load(key)), f"{key.spec.algorithm.name} changed on reloading"

    def test_an_ephemeral_key_works_until_its_release(self, _keyring: Keyring) -> None:
        def check(algorithm: Algorithm) -> None:
            key = _keyring.make(_keyring.spec(algorithm, persistent=False))
            checks = _open(_keyring, key)
            holds_it = checks.witness()
            assert holds_it(checks.handle)
            assert _keyring.release(checks.handle), "release kept a view of the blob"
            if _keyring.provider.external:
                _keyring.provider.destroy(key.spec)
                with pytest.raises(Error):
                    holds_it(_keyring.load(key))
                _keyring.release_all()

        _for_samples(_keyring, check)

    def test_ending_one_key_removes_it_and_no_other(self, _keyring: Keyring) -> None:
        provider = _keyring.provider

        def check(algorithm: Algorithm) -> None:
            bystander = _open(_keyring, _keyring.shared(algorithm))
            doomed = _open(_keyring, _keyring.make(_keyring.spec(algorithm)))
            holds_bystander, holds_doomed = bystander.witness(), doomed.witness()
            _keyring.release(doomed.handle)
            if provider.external:
                provider.destroy(_keyring.spec(algorithm))  # never made
                provider.destroy(doomed.key.spec)
                provider.destroy(doomed.key.spec)
                with pytest.raises(NotFound if doomed.key.spec.persistent else Error):
                    holds_doomed(_keyring.load(doomed.key))
            assert holds_bystander(bystander.handle)
            if bystander.key.spec.persistent:
                assert holds_bystander(_keyring.load(bystander.key))
            _keyring.release_all()

        _for_samples(_keyring, check)

    def test_an_exported_key_is_the_same_key(self, _keyring: Keyring) -> None:
        def check(algorithm: Algorithm) -> None:
            with _keyring.optional():
                checks = _open(_keyring, _keyring.make(_keyring.spec(algorithm, exportable=True)))
                holds_it = checks.witness()
                exported = checks.handle.export()
                assert isinstance(exported, bytearray), "it must be a bytearray, to be wiped"
                secret = bytes(exported)
                wipe(exported)
                assert holds_it(checks.handle), "export gave out the handle's own buffer"
                if algorithm.symmetric:
                    assert len(secret) == algorithm.secret_bytes, "the key has the wrong length"
                if algorithm.name in ALGORITHMS:
                    known = attrs.evolve(checks.key, secret=secret)
                    OperationChecks(_keyring, known, checks.handle).check()
                copy = _keyring.import_key(_keyring.spec(algorithm), secret)
                assert copy.public_key == checks.key.public_key
                assert holds_it(_keyring.load(copy)), "the exported key is another key"

        _for_samples(_keyring, check)

    def test_a_wrong_secret_is_refused_and_not_shown(self, _keyring: Keyring) -> None:
        for algorithm in _keyring.declared.values():
            if algorithm.family in ("hmac", "hkdf"):  # any bytes are a key
                continue
            wrong = {"7 bytes": b"s3cr3t!"}
            if algorithm.secret_bytes == 32 and algorithm.name in ALGORITHMS:
                wrong["16 bytes"] = os.urandom(16)
            elif not algorithm.symmetric:
                other = "ECDSA-P384" if algorithm.curve == "secp256r1" else "ECDSA-P256"
                wrong |= {"no bytes": b"", f"an {other} key": new_secret(ALGORITHMS[other])}
            for what, secret in wrong.items():
                about = f"{algorithm.name}, importing {what}"
                with _about(about), pytest.raises((InvalidArgument, Unsupported)) as info:
                    _keyring.provider.import_key(
                        _keyring.spec(algorithm), memoryview(bytearray(secret))
                    )
                assert "s3cr3t" not in str(info.value)
                assert b"s3cr3t".hex() not in str(info.value).lower()

    def test_another_providers_descriptor_fields_are_unsupported(self, _keyring: Keyring) -> None:
        algorithm = next(iter(_keyring.declared.values()))
        with pytest.raises(Unsupported):
            _keyring.provider.adopt(_keyring.spec(algorithm), {"elsewhere.key_id": "7"})

    def test_random_bytes_are_fresh_or_unsupported(self, _keyring: Keyring) -> None:
        with contextlib.suppress(Unsupported):
            counts = [1, 32, 32, 70_000]
            drawn = [_keyring.provider.random(count) for count in counts]
            assert [len(chunk) for chunk in drawn] == counts
            assert drawn[1] != drawn[2]
            assert len(set(drawn[3][-20_000:])) == 256, "some byte values never come"

    def test_threads_share_one_handle(self, _keyring: Keyring) -> None:
        def check(algorithm: Algorithm) -> None:
            checks = _open(_keyring, _keyring.shared(algorithm))
            witnesses = [checks.witness() for _ in range(_THREADS)]

            def work(number: int) -> None:
                for _ in range(2 if algorithm.bits else 6):
                    assert witnesses[number](checks.handle), "a thread got a wrong answer"

            _in_threads(work)

        _for_samples(_keyring, check)

    def test_threads_make_and_end_keys_at_once(self, _keyring: Keyring) -> None:
        usable = filter(has_witness, _keyring.declared.values())
        algorithm = min(usable, key=lambda a: (not a.symmetric, a.bits or 0))

        def work(number: int) -> None:
            checks = _open(_keyring, _keyring.make(_keyring.spec(algorithm)))
            assert checks.witness()(checks.handle)
            _keyring.release(checks.handle)
            if _keyring.provider.external:
                _keyring.provider.destroy(checks.key.spec)

        _in_threads(work)
