"""Creating, listing and revoking identities, and issuing their tokens."""

import itertools
import math
import time
from datetime import UTC, datetime

import attrs

from keystead._kernel.mediator.authentication import new_token, token_hash
from keystead._kernel.mediator.enforcer import Enforcer
from keystead._kernel.mediator.routes import Route, for_admin, for_callers, quick
from keystead._kernel.mediator.session import Session
from keystead._model import durations, limits, names
from keystead._model.errors import AlreadyExists, InvalidArgument, InvalidState, quote
from keystead._model.reports import IdentityInfo
from keystead._requests import administration as requests
from keystead._storage.records import BY_UID, IDENTITY, Identity
from keystead._storage.sealed_store import SealedStore, Transaction

_LAST_UID = 2**32 - 2


def _time(moment: float | None) -> datetime | None:
    return None if moment is None or moment == math.inf else datetime.fromtimestamp(moment, UTC)


def _info(identity: Identity, token: str | None = None) -> IdentityInfo:
    return IdentityInfo(
        name=identity.name,
        uid=identity.uid,
        expires=_time(identity.expires),
        revoked=identity.revoked,
        token=token,
    )


def _subject(session: Session, name: str) -> str:
    session.set_resource(f"identity:{names.identity_name(name)}")
    if name.lower() in names.RESERVED:
        raise InvalidArgument(f"the name {quote(name)} is Keystead's own; name another identity")
    return name


def _with_token(identity: Identity, token: str, lifetime: float | None) -> Identity:
    now = time.time()
    return attrs.evolve(
        identity,
        token_hash=token_hash(token),
        expires=None if lifetime is None else now + durations.seconds(lifetime),
        written=max(now, identity.written + 0.001),
    )


class IdentityHandlers:
    def __init__(self, sealed: SealedStore, enforcer: Enforcer) -> None:
        self._sealed = sealed
        self._enforcer = enforcer

    def routes(self) -> list[Route]:
        return [
            for_admin(requests.CreateIdentity, self.create_identity),
            for_admin(requests.ReissueToken, self.reissue_token),
            for_admin(requests.RevokeIdentity, self.revoke_identity),
            for_admin(requests.ListIdentities, self.list_identities),
            quick(for_callers(requests.WhoAmI, self.whoami)),
        ]

    def create_identity(self, session: Session, request: requests.CreateIdentity) -> IdentityInfo:
        name, uid, token = _subject(session, request.name), request.uid, new_token()
        if uid is not None and not 0 <= uid <= _LAST_UID:
            raise InvalidArgument(f"{uid} is not a UID; use the number that `id -u` prints")
        if uid in self._enforcer.admin_uids:
            raise InvalidArgument(f"UID {uid} is an admin's; leave the UID out, and use the token")
        identity = _with_token(Identity(name=name, kek=b"", uid=uid), token, request.lifetime)

        def insert(transaction: Transaction) -> None:
            if transaction.get(IDENTITY, name):
                raise AlreadyExists(
                    f"the identity {quote(name)} exists, or did; reissue its token, or choose "
                    "another name"
                )
            if uid is not None and (bound := transaction.get(BY_UID, str(uid))):
                raise AlreadyExists(
                    f"UID {uid} belongs to {quote(bound.names[0])}; revoke that first"
                )
            kek = self._sealed.root.new_kek(name)
            transaction.put_identity(attrs.evolve(identity, kek=kek, written=time.time()))

        session.audit_before_change(request, uid=uid, lifetime=request.lifetime)
        self._sealed.update(insert)
        return _info(identity, token)

    def reissue_token(self, session: Session, request: requests.ReissueToken) -> IdentityInfo:
        name, token = _subject(session, request.name), new_token()

        def reissue(transaction: Transaction) -> Identity:
            identity = transaction.identity(name)
            if identity.revoked:
                raise InvalidState(
                    f"the identity {quote(name)} is revoked for good; create another"
                )
            transaction.put_identity(identity := _with_token(identity, token, request.lifetime))
            return identity

        session.audit_before_change(
            request, lifetime=request.lifetime and durations.seconds(request.lifetime)
        )
        return _info(self._sealed.update(reissue), token)

    def revoke_identity(self, session: Session, request: requests.RevokeIdentity) -> None:
        name = _subject(session, request.name)

        def revoke(transaction: Transaction) -> None:
            if not (identity := transaction.identity(name)).revoked:
                written = max(time.time(), identity.written + 0.001)
                transaction.put_identity(attrs.evolve(identity, revoked=True, written=written))

        session.audit_before_change(request)
        self._sealed.update(revoke)

    def list_identities(
        self, session: Session, request: requests.ListIdentities
    ) -> list[IdentityInfo]:
        after = request.after and names.identity_name(request.after)
        found = self._sealed.items(IDENTITY, after=after)
        infos = (_info(identity) for name, identity in found if name != names.ADMIN)
        return list(itertools.islice(infos, limits.PAGE_ITEMS))

    def whoami(self, session: Session, request: requests.WhoAmI) -> IdentityInfo:
        caller = session.caller
        return IdentityInfo(
            name=caller.name, uid=caller.uid, expires=_time(caller.expires), admin=caller.admin
        )
