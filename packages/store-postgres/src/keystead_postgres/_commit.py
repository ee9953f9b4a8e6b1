"""Making a commit, and saying what is known of one that was not acknowledged."""

import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta

import psycopg
from psycopg.errors import DeadlockDetected, SerializationFailure

from keystead import Error, Unavailable
from keystead.spi import quote
from keystead_postgres._link import Link, NoAnswer, NotPrimary
from keystead_postgres._pool import Pool

_APPLY = "SELECT keystead.apply($1, $2, $3::text[], $4::text[], $5::bytea[], $6::bytea[])"
_WAITING = "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query_start < now() - $1"
_STUCK = "commits are waiting for a synchronous standby"
_MEND_STANDBY = "bring the standby back, or take it out of synchronous_standby_names"


def commit(commits: Pool, reads: Pool, values: Sequence[object]) -> int:
    """The result of `keystead.apply`.

    A commit that waits for a standby is left waiting: cancelling it would show other daemons a
    change that a failover can still lose.
    """
    store, tenth = f"the store {quote(commits.location)}", commits.timeout / 10
    deadline = time.monotonic() + commits.timeout
    doubt = None
    try:
        # A commit cannot be repeated, so a stale connection must show itself beforehand. The last
        # tenth of the time is for finding out what a commit is waiting for.
        with commits.lease(lambda link: link.query("SELECT"), deadline - tenth) as (link, _):
            try:
                outcome, unreplicated = _apply(link, values), link.unreplicated
            except psycopg.Error as error:
                if not link.lost or isinstance(error, NotPrimary):
                    raise
                late = isinstance(error, NoAnswer)
                doubt = "it did not answer in time" if late else "the connection broke"
                raise Unavailable(doubt) from None
    except Unavailable:
        stuck = _waits_for_standby(reads, tenth, deadline)
        if doubt:
            advice = f"{_MEND_STANDBY}, and look" if stuck else "when it is back, look"
            raise Unavailable(
                f"it is unknown whether {store} made the change, as {_STUCK if stuck else doubt}; "
                f"{advice} at the result before trying again"
            ) from None
        if stuck:
            raise Unavailable(
                f"nothing was written to {store}, as {_STUCK}; {_MEND_STANDBY}"
            ) from None
        raise
    if unreplicated and outcome == 0:
        raise Unavailable(
            f"{store} made the change, but its wait for a synchronous standby was cancelled, so a "
            f"failover can lose it; {_MEND_STANDBY}, and look at the result before relying on it"
        )
    return outcome


def _apply(link: Link, values: Sequence[object]) -> int:
    while True:
        try:
            return int(link.query(_APPLY, *values)[0][0])
        except (DeadlockDetected, SerializationFailure):
            # Rolled back in favour of somebody's own SQL.
            if time.monotonic() > link.deadline:
                raise


def _waits_for_standby(reads: Pool, seconds: float, deadline: float) -> bool:
    """Whether a commit of this role, from whichever daemon, has done so for this long."""
    with suppress(Error):
        age = timedelta(seconds=seconds)
        return bool(reads.run(lambda link: link.query(_WAITING, age), deadline))
    return False
