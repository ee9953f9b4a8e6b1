"""One caller's agent: which keys it offers, and the answer to each request."""

import base64
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from keystead import Client, Error, Key, KeyInfo, VersionInfo, spi
from keystead_sshagent import _messages, _signatures
from keystead_sshagent._messages import FAILURE, ListRequest, Refusal, SignRequest

IDENTITIES = 256  # as many of the largest kind as fit into one message


class _Identity(NamedTuple):
    public_key: bytes
    key: Key
    """Pinned, so that a rotation cannot make another version sign for this public key."""


def _signing_versions(key: KeyInfo) -> Iterator[VersionInfo]:
    """The active version, then the older ones that were kept valid or recovered."""
    now = datetime.now(UTC)
    for version in sorted(key.versions, key=lambda v: (not v.active, -v.number)):
        if (
            version.status == "valid"
            and version.has_secret
            and version.valid_from <= now
            and version.number >= key.min_produce_version
        ):
            yield version


class Agent:
    """Errors of the client's calls are on record already; `refuse` records the agent's own."""

    def __init__(self, client: Client, prefix: str, refuse: Callable[[str, str], None]) -> None:
        self._client = client
        self._prefix = prefix
        self._refuse = refuse
        self._by_version: dict[tuple[str, str], _Identity] = {}
        self._by_public_key: dict[bytes, _Identity] = {}

    def answer(self, request: ListRequest | SignRequest | Refusal) -> bytes:
        try:
            if isinstance(request, SignRequest):
                outcome = self._sign(request)
            elif isinstance(request, ListRequest):
                outcome = self._list()
            else:
                outcome = request
            if isinstance(outcome, bytes):
                return outcome
            self._refuse(*outcome)
        except Error:
            self._by_version, self._by_public_key = {}, {}  # a handle may have outlived its key
        return FAILURE

    def _list(self) -> bytes:
        return _messages.identities_answer(self._refresh().items())

    def _sign(self, request: SignRequest) -> bytes | Refusal:
        # A client may ask for a signature without listing first, or the key is newer than the list.
        if request.public_key not in self._by_public_key:
            self._refresh()
        if (identity := self._by_public_key.get(request.public_key)) is None:
            return Refusal("sign", "the agent offers this caller no such key; see `ssh-add -L`")
        signature = _signatures.sign(identity.key, request.data, request.flags)
        return _messages.sign_response(signature) if isinstance(signature, bytes) else signature

    def _refresh(self) -> dict[bytes, str]:
        """Look again at what the caller has. Gives the public keys, each with its comment."""
        spi.leave_loop()
        offered = [
            (key.name, version)
            for key in self._client.keys(self._prefix)
            # Not `owner:name`: by a grant, anybody could push keys into somebody else's logins.
            if key.name and ":" not in key.name
            if key.algorithm in _signatures.ALGORITHMS and "sign" in key.operations
            if not (key.disabled or key.deleted)
            for version in _signing_versions(key)
        ]
        if len(offered) > IDENTITIES:
            self._refuse(
                "list_keys", f"the agent offers only the first {IDENTITIES} keys; narrow its prefix"
            )
        known, self._by_version, self._by_public_key = self._by_version, {}, {}
        comments: dict[bytes, str] = {}
        for name, version in offered[:IDENTITIES]:
            try:
                identity = known.get((name, version.id)) or self._open(name, version)
            except Error:  # one key that is gone or out of reach must not hide the others
                continue
            self._by_version[name, version.id] = identity
            self._by_public_key.setdefault(identity.public_key, identity)
            comment = name if version.active else f"{name} (version {version.number})"
            comments.setdefault(identity.public_key, comment)
        return comments

    def _open(self, name: str, version: VersionInfo) -> _Identity:
        with self._client.key(name) as key:
            pinned = key.version(version.id)
        public_key = base64.b64decode(pinned.public_key("openssh").split()[1])
        return _Identity(public_key, pinned)
