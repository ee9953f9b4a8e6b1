"""From a transport's credentials to a caller."""

import hashlib
import hmac
import math
import secrets
import time

from keystead._contracts.transport import Credentials
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.mediator.callers import Caller
from keystead._kernel.mediator.enforcer import Enforcer
from keystead._kernel.mediator.key_source import KeySource
from keystead._model.errors import AccessDenied, quote
from keystead._model.names import ADMIN
from keystead._storage.records import BY_TOKEN, BY_UID, Identity


def new_token() -> str:
    return f"ks1_{secrets.token_urlsafe(32)}"


def token_hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _caller(identity: Identity, uid: int | None) -> Caller:
    expires = math.inf if identity.expires is None else identity.expires
    if identity.revoked:
        raise AccessDenied(f"the identity {quote(identity.name)} is revoked; ask the admin")
    if time.time() >= expires:
        raise AccessDenied(
            f"the identity {quote(identity.name)} has expired; ask the admin to reissue its token"
        )
    return Caller(name=identity.name, identity=identity.name, uid=uid, expires=expires)


class Authenticator:
    def __init__(
        self, cache: RecordCache, enforcer: Enforcer, source: KeySource, *, embedded: bool
    ) -> None:
        """An `embedded` caller has opened the seal, and so is the admin unless it shows a token."""
        self._cache = cache
        self._enforcer = enforcer
        self._source = source
        self._embedded = embedded

    def identify(self, credentials: Credentials) -> Caller:
        """Raises `AccessDenied`. Asked again for each session at least twice a second."""
        uid = credentials.uid
        if credentials.token is not None:
            digest = token_hash(credentials.token)
            identity = self._cache.identity_by(BY_TOKEN, digest)
            if identity is None or not hmac.compare_digest(identity.token_hash or "", digest):
                raise AccessDenied(
                    "the token is not known; check it, or ask the admin to reissue it"
                )
            return _caller(identity, None)
        if uid is None:
            raise AccessDenied("no token was given; pass an identity's token")
        if self._embedded or uid in self._enforcer.admin_uids:
            return Caller(name=ADMIN, identity=ADMIN, uid=uid)
        if identity := self._cache.identity_by(BY_UID, str(uid)):
            return _caller(identity, uid)
        if self._source.admits(uid):
            return Caller(name=f"uid:{uid}", uid=uid)
        raise AccessDenied(
            f"UID {uid} has no identity and no slot; set KEYSTEAD_TOKEN, or ask the admin to run "
            f"`keystead identity create NAME --uid {uid}`"
        )
