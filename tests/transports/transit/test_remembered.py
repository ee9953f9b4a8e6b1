"""A connection remembers heads and descriptions. No answer and no audit record may show that."""

import contextlib
import random
import time
from datetime import UTC, datetime, timedelta

import pytest

import keystead
from support.openbao import Api, b64

HI = b64(b"hi")
ALGORITHMS = ("HMAC-SHA256", "HMAC-SHA512", "Ed25519", "AES-256-GCM")


def outcome(answer):
    """Without what is random."""
    data = answer.body.get("data", answer.body)
    return answer.status, {k: v for k, v in data.items() if k not in ("ciphertext", "plaintext")}


def change(client, grantee, dice):
    key = client.key("k")
    number = dice.randint(1, len(key.info().versions))

    def replace():
        key.destroy()
        client.create_key("k", dice.choice(ALGORITHMS), keep_valid=dice.random() < 0.5)

    with contextlib.suppress(keystead.InvalidState, keystead.InvalidArgument):
        dice.choice(
            [
                key.rotate,
                lambda: key.rotate(keep_valid=True),
                lambda: key.version(number).revoke(),
                lambda: key.version(number).expire(),
                lambda: key.configure(min_produce_version=number),
                lambda: key.configure(min_accept_version=number),
                lambda: key.enable() if key.info().disabled else key.disable(),
                key.enable,
                replace,
                lambda: key.withdraw(grantee),
                *[lambda: key.grant(grantee, key.info().operations)] * 3,
            ]
        )()


@pytest.mark.parametrize("seed", range(4))
def test_an_old_connection_answers_as_a_new_one_after_any_change(transit, api, client, seed):
    dice, other = random.Random(seed), transit.new_token()
    client.create_key("k", ALGORITHMS[seed], keep_valid=True)
    with transit.connect(token=other) as theirs:
        grantee = theirs.whoami().name
    asked = [(action, {"input": HI}) for action in ("hmac", "sign")]
    asked += [("encrypt", {"plaintext": HI}), ("datakey/wrapped", {})]
    asked += [(action, body | {"key_version": 1}) for action, body in asked]
    proofs, statuses = {}, set()
    with Api(transit.port, other) as guest:
        callers = (api, "k"), (guest, f"{client.whoami().name}:k")
        for _ in range(20):
            change(client, grantee, dice)
            for old, name in callers:
                for action, body in [*asked, *proofs.values()]:
                    answer = old.post(f"{action}/{name}", **body)
                    with Api(transit.port, old.token) as new:
                        assert outcome(answer) == outcome(new.post(f"{action}/{name}", **body))
                    statuses.add(answer.status)
                    for field in {"hmac", "signature"} & answer.body.get("data", {}).keys():
                        if field not in proofs or dice.random() < 0.1:
                            proofs[field] = "verify", {"input": HI, field: answer.data[field]}
    assert {200, 400} <= statuses


@pytest.mark.parametrize("how", ["valid_from", "rotate_every"])
def test_a_version_that_time_alone_brings_is_used_from_its_start(api, client, how):
    period = 1.25 if how == "rotate_every" else None
    key = client.create_key("k", "HMAC-SHA256", keep_valid=True, rotate_every=period)
    start = key.info().versions[0].valid_from + timedelta(seconds=1.25)
    if period is None:
        start = key.rotate(valid_from=datetime.now(UTC) + timedelta(seconds=1.25)).valid_from
    while datetime.now(UTC) < start + timedelta(milliseconds=1):
        api.post("hmac/k", input=HI)
        time.sleep(0.01)
    assert not api.post("hmac/k", input=HI).data["hmac"].startswith("vault:v1:")


def test_tokens_that_take_turns_on_a_connection_each_get_their_own_keys(transit, api):
    tags = {}
    for token in (api.token, transit.new_token()):
        with Api(transit.port, token) as own:
            own.post("keys/k")
            tags[token] = own.post("hmac/k", input=HI).data
    for api.token in [token for token in tags for _ in range(3)] * 2:
        assert api.post("hmac/k", input=HI).data == tags[api.token]
    api.token = api.token[:-1] + "!"
    assert api.post("hmac/k", input=HI).status == 403


def test_each_answer_has_an_id_of_its_own(transit, api):
    with Api(transit.port, api.token) as other:
        ids = [each.post("random").body["request_id"] for each in (api, other) * 20]
    assert len(set(ids)) == 40
    assert {tuple(map(len, each.split("-"))) for each in ids} == {(8, 4, 4, 4, 12)}


@pytest.mark.parametrize("size", [3, 17])
def test_a_batch_that_leaves_the_loop_midway_has_one_record_for_each_item(
    transit, api, client, size
):
    key = client.create_key("k", "AES-256-GCM", keep_valid=True)
    key.rotate()
    api.post("encrypt/k", plaintext=HI)
    items = [{"plaintext": HI}] * (size - 1) + [{"plaintext": HI, "key_version": 1}]
    results = api.post("encrypt/k", batch_input=items).data["batch_results"]
    assert [each["key_version"] for each in results] == [2] * (size - 1) + [1]
    with transit.connect() as admin:
        records = admin.audit(identity=client.whoami().name)
        assert [each["action"] for each in records].count("encrypt") == 1 + size
