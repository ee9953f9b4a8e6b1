"""A daemon whose clock jumps, by seconds or by years, either way."""

import random
import time
from datetime import UTC, datetime, timedelta

import keystead
from faults.ledger import DATA, accept, produce, stocked
from faults.machine import Machine
from support.needs import eventually

HOUR, DAY, YEAR = 3600, 86_400, 365 * 86_400


def numbers(key):
    return [version.number for version in key.info().versions if version.active]


def is_refused(client):
    try:
        client.whoami()
    except keystead.AccessDenied:
        return True
    return False


def ahead_and_back(daemon, ks):
    """What the jump brought about happens once, and is not undone."""
    scheduled = ks.create_key("scheduled", "AES-256-GCM", rotate_every="1d")
    planned, box = ks.create_key("planned", "Ed25519"), produce(scheduled)
    planned.rotate(valid_from=datetime.now(UTC) + timedelta(days=30))
    with daemon.connect(token=ks.create_identity("brief", expires="1h").token) as brief:
        assert not is_refused(brief)
        daemon.control.clock_offset = 10 * YEAR
        eventually(lambda: is_refused(brief) and numbers(scheduled) == numbers(planned) == [2])
    later, signature = produce(scheduled), planned.sign(DATA)
    daemon.control.clock_offset = 0
    for restart in (False, True):
        if restart:
            daemon.kill()
            daemon.start()
        assert numbers(scheduled) == numbers(planned) == [2]
        for key, output in ((scheduled, box), (scheduled, later), (planned, signature)):
            accept(key, output)
    scheduled.rotate()  # which puts its schedule right
    daemon.control.clock_offset = DAY + HOUR
    eventually(lambda: numbers(scheduled) == [4])
    scheduled.destroy()


def revoked_in_the_past(daemon, ks):
    """A decision that was cached before the jump lasts no longer for it."""
    token, key = ks.create_identity("app").token, ks.create_key("rotated", "HMAC-SHA256")
    with daemon.connect(token=token) as app:
        assert not is_refused(app)
        daemon.control.clock_offset = -YEAR
        ks.revoke_identity("app")
        assert is_refused(app)
    old = key.mac(DATA)
    key.rotate()
    assert numbers(key) == [2] and key.mac(DATA) != old
    key.verify_mac(old, DATA)


def set_aside(ks):
    """Returns a function that brings it all back, since no jump may end a wait."""
    deleted, narrowed = (ks.create_key(name, "AES-256-GCM") for name in ("deleted", "narrowed"))
    signer = ks.create_key("signer", "Ed25519")
    outputs = {key: produce(key) for key in (deleted, narrowed, signer)}
    deleted.delete()
    narrowed.configure(operations=["encrypt"])
    signer.rotate()

    def bring_back():
        for key, output in outputs.items():
            (item,) = key.info().set_aside
            key.recover(item.version)
            accept(key, output)
        assert signer.version(1).sign(DATA) == outputs[signer]

    return bring_back


def run(seed, short):
    chance, jumps = random.Random(seed), 6 if short else 30
    with Machine() as machine, stocked(machine, chance) as (daemon, ledger), daemon.connect() as ks:
        bring_back = set_aside(owner := daemon.connect(token=ks.create_identity("owner").token))
        ahead_and_back(daemon, ks)
        revoked_in_the_past(daemon, ks)
        daemon.stop()
        with (daemon.home / "keystead.toml").open("a") as config:
            config.write("[audit]\nretention_days = 1000\n")  # every jump may count as a day
        daemon.start()
        for number in range(jumps):
            reach = chance.choice([5, HOUR, 2 * DAY, 30 * YEAR])
            # The first is a machine that has lost its battery.
            offset = chance.randint(-reach, reach) if number else -int(time.time())
            daemon.control.clock_offset = offset
            if chance.random() < 0.2:
                daemon.kill()
                daemon.start()
            for change in (ledger.create, ledger.rotate, ledger.provision, ledger.restore):
                change(ks)
            ledger.use(ks)
            ledger.check(ks)
        daemon.control.clock_offset = 30 * YEAR
        daemon.kill()
        daemon.start()  # which erases whatever it takes to be past its wait
        with owner:
            bring_back()
        daemon.control.clock_offset = 0
        ledger.check(ks, everything=True)
        assert "failed with" not in daemon.log() and "held up" not in daemon.log(), daemon.log()
        return {"jumps": jumps + 5, "audit records verified": ks.verify_audit().records}
