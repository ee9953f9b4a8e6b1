"""Requests that OpenBao and Keystead must answer alike. Each scenario starts with no keys."""

import hashlib

from cryptography.hazmat.primitives import hashes, serialization

from support.openbao import b64

HI = b64(b"hi")
CIPHERS = ("aes128-gcm96", "aes256-gcm96", "chacha20-poly1305")
SCENARIOS = []


def scenario(function):
    SCENARIOS.append(function)
    return function


def _each(api, path, *bodies, **shared):
    return [api.post(path, **shared | body) for body in bodies]


def _values(field, *values):
    return [{field: value} for value in values]


@scenario
def routes_and_tokens(api, keys):
    for path in ("/x", "/v1/nope/x", "/v1/transit", "nope", "encrypt/a", "keys", "keys/a"):
        api.get(path)
    for path in ("keys/a%20b", "keys/a/b", "keys/-a", "keys/a/", "keys?list=x", "keys?list=true"):
        api.get(path)
    for path in ("/v1/sys/leader", "/v1/sys/init", "config/keys"):
        api.get(path)
    api.request("HEAD", "/v1/sys/health")
    api.request("HEAD", "/v1/sys/health?activecode=299&standbyok=true")
    api.post("/v1/sys/health")
    for headers in ({}, {"X-Vault-Token": "wrong"}, {"Authorization": "Bearer wrong"}):
        api.request("GET", "keys/a", headers=headers)
        api.request("GET", "/v1/auth/token/lookup-self", headers=headers)
    api.request("PUT", "keys/a", headers={"Authorization": f"Bearer {api.token}"})
    api.request("LIST", "keys/a")
    api.request("DELETE", "encrypt/a")
    for body in (b"{", b"[]", b"null", b"", b"5", b'"x"'):
        api.request("POST", "encrypt/a", body)
    form = {"X-Vault-Token": api.token, "Content-Type": "application/x-www-form-urlencoded"}
    for body in (b"plaintext=aGk%3D", b'{"plaintext":"aGk="}'):
        api.request("POST", "encrypt/a", body, form)


@scenario
def creating_listing_and_deleting(api, keys):
    for type in (*CIPHERS, "ed25519", "ecdsa-p256", "ecdsa-p384", "ecdsa-p521", "mldsa-65"):
        api.post(f"keys/{type}", type=type)
    api.post("keys/ed25519", type="aes256-gcm96")
    api.post("keys/loose", exportable="true", derived=1, auto_rotate_period="1h30m")
    api.post("keys/daily", auto_rotate_period="2d")
    api.post("keys/hmac", type="hmac", key_size="64")
    _each(
        api,
        "keys/bad",
        *_values("type", "x", "", "hmac", 5, [], {}),
        *_values("key_size", 32, "x", 1.5, {}),
        *_values("auto_rotate_period", "5m", "x", -5, [], 1),
        *_values("exportable", "x", []),
        {"type": "hmac", "key_size": 8},
        {"type": "rsa-2048", "derived": True},
        {"convergent_encryption": True},
    )
    for path in ("keys", "keys/", "keys?after=daily&limit=2", "keys?after=z"):
        api.request("LIST", path)
    api.get("keys/?list=true")
    for name in ("daily", "bad"):
        api.request("DELETE", f"keys/{name}")
        api.post(f"keys/{name}/config", deletion_allowed=True, auto_rotate_period=0)
        api.post(f"keys/{name}/rotate")
        api.post(f"keys/{name}/trim", min_available_version=1)
        api.request("DELETE", f"keys/{name}")
        api.get(f"keys/{name}")


@scenario
def encrypting(api, keys):
    for type in CIPHERS:
        for more in ({}, {"associated_data": HI}, {"context": HI}):
            name = f"{type}{len(more.get('context', ''))}"
            made = api.post(f"encrypt/{name}", plaintext=HI, type=type, **more).data["ciphertext"]
            assert api.post(f"decrypt/{name}", ciphertext=made, **more).data == {"plaintext": HI}
            others = {"associated_data": "AAAA"}, {"context": "AAAA"}, {}
            _each(api, f"decrypt/{name}", *others, ciphertext=made)
            api.get(f"keys/{name}")
    base64s = ("", None, "!", "aGk", "aG\nk=\n", "aGk=aGk=", "a===", "aG=", "aG=x", "aGl=", 1234)
    _each(
        api,
        "encrypt/a",
        *_values("plaintext", *base64s, "AAAA====", "AAAA=", "aG==x", "AAAAé", "aG-_", "aG k"),
        *_values("context", HI, "!", ""),
        *_values("associated_data", "!", ""),
        *_values("key_version", 1, "1", 2, -1, None, "", "x", 10**30),
        plaintext=HI,
    )
    api.post("encrypt/aes128-gcm964", plaintext=HI)
    _each(api, "encrypt/new", *_values("type", "ecdsa-p256", "ed25519", "x"), plaintext=HI)
    api.post("encrypt/new", plaintext=HI, convergent_encryption=True)
    api.post("keys/signer", type="ed25519")
    api.post("encrypt/signer", plaintext=HI)
    good = api.post("encrypt/a", plaintext=HI).data["ciphertext"]
    bad = ("", "x", "vault:v1", "vault:vx:a", "vault:v9:a", "vault:v-1:a", "vault:v1:!")
    short = ("vault:v1:aGk=", "vault:v1:" + "A" * 20, "vault:v99999999999:" + "A" * 40)
    for action in ("decrypt", "rewrap"):
        others = (good.replace("v1", "v0", 1), good.replace("v1", "v2", 1))
        _each(api, f"{action}/a", {}, *_values("ciphertext", good, *bad, *short, *others))
        api.post(f"{action}/a", ciphertext=good, context="!")
        for name in ("missing", "signer", "aes128-gcm964"):
            api.post(f"{action}/{name}", ciphertext=good)


@scenario
def batches(api, keys):
    good, bad = {"plaintext": HI, "reference": "r"}, {"plaintext": "!"}
    made = api.post("encrypt/a", batch_input=[good, {"plaintext": ""}], plaintext=None)
    sealed = made.data["batch_results"]
    results = api.post("decrypt/a", batch_input=sealed).data["batch_results"]
    assert [result["plaintext"] for result in results] == [HI, ""]
    malformed = ([], "x", [1], [{}], [{"plaintext": None}], [good | {"key_version": "1"}])
    mixed = ([good, bad], [good, good | {"context": HI}], [good | {"associated_data": "!"}, good])
    _each(api, "encrypt/a", *_values("batch_input", *malformed, *mixed))
    for batch in ([good, bad], [bad]):
        codes = _values("partial_failure_response_code", 200, 207, 999)
        _each(api, "encrypt/a", *codes, batch_input=batch)
    broken = [sealed[0], {"ciphertext": ""}, {"ciphertext": "x", "reference": "z"}]
    for action in ("decrypt", "rewrap"):
        _each(api, f"{action}/a", *_values("batch_input", broken, [{}], [{"ciphertext": 1}], []))
    api.post("decrypt/a", batch_input=broken, partial_failure_response_code=200)
    inputs = [{"input": HI, "reference": "r"}, {}, {"input": "!"}, {"input": 1}]
    api.post("keys/s", type="ed25519")
    for action, field in (("hmac", "hmac"), ("sign", "signature")):
        proof = {field: api.post(f"{action}/s", batch_input=inputs).data["batch_results"][0][field]}
        api.post(f"{action}/s", batch_input="x")
        items = [proof | {"input": HI}, proof | {"input": ""}, proof, {"input": HI, field: "x"}]
        unlike = [proof, {"signature": "x"}, {"hmac": "x"}]
        _each(api, "verify/s", *_values("batch_input", items, [proof, {}], [{}], unlike))


def _versions(api, name, **context):
    made = []
    for _ in range(4):
        ciphertext = api.post(f"encrypt/{name}", plaintext=HI, **context).data["ciphertext"]
        made.append((ciphertext, api.post(f"hmac/{name}", input=HI).data["hmac"]))
        api.post(f"keys/{name}/rotate")

    def use_all():
        for number, (ciphertext, hmac) in enumerate(made, 1):
            api.post(f"decrypt/{name}", ciphertext=ciphertext, **context)
            api.post(f"rewrap/{name}", ciphertext=ciphertext, **context)
            api.post(f"rewrap/{name}", ciphertext=made[-1][0], key_version=number, **context)
            api.post(f"encrypt/{name}", plaintext=HI, key_version=number, **context)
            api.post(f"hmac/{name}", input=HI, key_version=number)
            api.post(f"verify/{name}", input=HI, hmac=hmac)

    config, trim = f"keys/{name}/config", f"keys/{name}/trim"
    _each(api, trim, {}, {"min_available_version": 2})
    for use in ("decryption", "encryption"):
        _each(api, config, *_values(f"min_{use}_version", -1, 9, 3))
        use_all()
    _each(api, config, {"min_encryption_version": 2}, {"auto_rotate_period": 60})
    api.post(config, min_decryption_version=0, min_encryption_version=4)
    use_all()
    api.post(config, min_decryption_version=3)
    _each(api, trim, *_values("min_available_version", 5, 4, -1, 0, 2, 1))
    _each(api, config, {"min_encryption_version": 0}, *_values("min_decryption_version", 1, 2))
    use_all()


@scenario
def versions(api, keys):
    _versions(api, "plain")


@scenario
def versions_of_a_derived_key(api, keys):
    _versions(api, "derived", context=HI)


@scenario
def data_keys(api, keys):
    api.post("keys/a")
    api.post("keys/d", derived=True)
    api.post("keys/s", type="ed25519")
    for name, more in (("a", {}), ("a", {"associated_data": HI}), ("d", {"context": HI})):
        made = api.post(f"datakey/plaintext/{name}", **more).data
        opened = api.post(f"decrypt/{name}", ciphertext=made["ciphertext"], **more).data
        assert opened["plaintext"] == made["plaintext"]
    options = (*_values("bits", 128, 512, 5), {"context": "!"}, {"associated_data": "!"})
    _each(api, "datakey/wrapped/a", *options, *_values("key_version", 1, 4))
    for path in ("x/a", "wrapped/missing", "wrapped/d", "wrapped/s"):
        api.post(f"datakey/{path}")


@scenario
def signing(api, keys):
    digest = b64(hashlib.sha384(b"hi").digest())
    for type in ("ed25519", "ecdsa-p256", "ecdsa-p521", "mldsa-44", "rsa-2048"):
        api.post(f"keys/{type}", type=type)
        for options in (
            {},
            {"marshaling_algorithm": "jws"},
            {"hash_algorithm": "sha3-256", "signature_algorithm": "pkcs1v15"},
            {"algorithm": "sha2-384", "prehashed": True, "input": digest},
        ):
            made = api.post(f"sign/{type}", **{"input": HI} | options).data["signature"]
            checks = _each(
                api,
                f"verify/{type}",
                options,
                options | {"input": digest[::-1]},
                input=HI,
                signature=made,
            )
            assert [check.data["valid"] for check in checks] == [True, False]
        api.post(f"verify/{type}/sha2-384", input=HI, signature=made)
    first = api.post("sign/ed25519").data["signature"]
    api.post("keys/ed25519/rotate")
    for minimum in (1, 2, 1):
        api.post("keys/ed25519/config", min_decryption_version=minimum)
        api.post("verify/ed25519", signature=first)
        _each(api, "sign/ed25519", *_values("key_version", 1, 3, -1))
    _each(
        api,
        "sign/rsa-2048",
        *_values("hash_algorithm", "x", "none"),
        *_values("salt_length", "hash", "AUTO", 32, "x", -2),
        *({"marshaling_algorithm": "x"}, {"signature_algorithm": "x"}),
        *({"prehashed": True}, {"input": "!"}, {"context": "!"}),
        input=HI,
    )
    bad = ("", "x", "vault:v1", "vault:vx:", "vault:v9:", "vault:v0:", "vault:v1:!", first)
    _each(api, "verify/ecdsa-p256", {}, *_values("signature", *bad))
    api.post("keys/cipher")
    for name in ("cipher", "missing", "ed25519/x", "cipher/x"):
        api.post(f"sign/{name}")
        api.post(f"verify/{name}", signature=first)


@scenario
def signing_with_a_derived_key(api, keys):
    api.post("keys/d", type="ed25519", derived=True)
    made = api.post("sign/d", input=HI, context=HI).data
    assert api.get(f"keys/d?context={HI}").data["keys"]["1"]["public_key"] == made["public_key"]
    contexts = _values("context", HI, "AAAA", "")
    _each(api, "verify/d", *contexts, input=HI, signature=made["signature"])
    api.post("sign/d", batch_input=[{"input": HI} | context for context in contexts])
    api.post("sign/d")
    api.get("keys/d?context=!")


@scenario
def hmacs_hashes_and_random(api, keys):
    api.post("keys/a")
    made = api.post("hmac/a/sha2-512", input=HI).data["hmac"]
    assert api.post("verify/a/sha2-512", input=HI, hmac=made).data["valid"]
    ways = ({}, {"algorithm": "sha2-512"}, {"hash_algorithm": "sha2-512"}, {"algorithm": "x"})
    bad = ("x", "vault:v1", "vault:vx:", "vault:v1:!", "vault:v2:", "vault:v0:", "vault:v1:")
    _each(api, "verify/a", *ways, *_values("hmac", *bad), input=HI, hmac=made)
    _each(api, "hmac/a", {}, *_values("input", None, "!"))
    _each(api, "hmac/a", *_values("key_version", -1, 2), {"name": "b"}, input=HI)
    for path in ("hmac/a/x", "hmac/missing", "hmac/a/sha3-224"):
        api.post(path, input=HI)
    api.post("verify/missing", hmac=made)
    for path in ("", "/4", "/0", "/x", "/all/4", "/seal", "/platform/x", "/131072", "/131073"):
        api.post(f"random{path}")
    _each(api, "random", *_values("format", "hex", "x"), {"bytes": 7})
    api.exact = True
    for path in ("", "/sha2-224", "/sha2-384", "/sha3-512", "/sha1", "/x"):
        api.post(f"hash{path}", input=HI)
    _each(api, "hash", {}, *_values("input", "", "!"))
    _each(api, "hash", *_values("format", "base64", "x"), {"algorithm": "sha3-256"}, input=HI)


@scenario
def importing_and_exporting(api, keys):
    api.exact = True  # both hold the same keys, so even the bytes must agree
    for type, material in keys.items():
        imported = api.post(
            f"keys/{type}/import", type=type, ciphertext=api.wrap(material), exportable=True
        )
        assert imported.status == 204
        api.get(f"keys/{type}")
        for part in ("encryption-key", "signing-key", "public-key"):
            for format in ("", "raw", "der", "pem"):
                api.get(f"export/{part}/{type}?format={format}")
    for path in ("sign/ed25519", "hmac/hmac", "hmac/hmac/sha3-384"):
        api.post(path, input=HI)
    api.post("sign/rsa-2048", input=HI, signature_algorithm="pkcs1v15")
    second = api.wrap(bytes(40), hashes.SHA1())
    api.post("keys/hmac/import_version", ciphertext=second, hash_function="sha1")
    for rest in ("", "/1", "/v2", "/latest", "/0", "/9", "/x", "?format=x", "?format=pem"):
        api.get(f"export/hmac-key/hmac{rest}")
    for path in ("export/x/hmac", "export/hmac-key/missing"):
        api.get(path)
    api.post("keys/hmac/rotate")
    api.exact = False

    sealed = api.post("encrypt/rsa-2048", plaintext=HI).data["ciphertext"]
    assert api.post("decrypt/rsa-2048", ciphertext=sealed).data == {"plaintext": HI}
    for action in ("rewrap", "decrypt"):
        _each(api, f"{action}/rsa-2048", *_values("ciphertext", sealed, "vault:v1:AAAA"))
    _each(api, "encrypt/rsa-2048", {"plaintext": "A" * 400}, {"associated_data": HI}, plaintext=HI)
    api.post("datakey/plaintext/rsa-2048")
    api.get("export/hmac-key/ed25519")

    secret = api.wrap(bytes(32))
    _each(
        api,
        "keys/new/import",
        *_values("ciphertext", "", "!", "A" * 800, api.wrap(bytes(20))),
        *({"type": "x"}, {"hash_function": "x"}, {"hash_function": "SHA512"}),
        *({"auto_rotate_period": "2h"}, {"derived": True, "allow_rotation": True}, {}),
        ciphertext=secret,
    )
    for path in ("new/rotate", "plain", "other/import"):
        api.post(f"keys/{path}")
    api.get("export/encryption-key/plain")
    for name in ("new", "plain", "missing"):
        api.post(f"keys/{name}/import_version", ciphertext=secret)

    public = serialization.load_der_private_key(keys["ecdsa-p256"], None).public_key()
    pem = public.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    _each(api, "keys/public/import", *_values("public_key", "x", pem.decode()), type="ecdsa-p256")
    signature = api.post("sign/ecdsa-p256", input=HI).data["signature"]
    assert api.post("verify/public", input=HI, signature=signature).data["valid"]
    api.post("sign/public", input=HI)


def _use_every_route(api, name, made):
    for context in ({}, {"context": HI}):
        api.get(f"keys/{name}?context={context.get('context', '')}")
        api.post(f"datakey/plaintext/{name}", **context)
        for action, items in (
            ("encrypt", _values("plaintext", HI, "!")),
            ("decrypt", _values("ciphertext", made["ciphertext"], "x", "vault:v9:", "vault:v1:!")),
            ("rewrap", _values("ciphertext", made["ciphertext"], "x")),
            ("sign", _values("input", HI, "!")),
            ("verify", [{"input": HI, "signature": each} for each in (made["signature"], "x")]),
        ):
            _each(api, f"{action}/{name}", *items, **context)
            api.post(f"{action}/{name}", batch_input=[item | context for item in items])
    tags = [{"input": HI, "hmac": tag} for tag in (made["hmac"], "x", "vault:v9:")]
    _each(api, f"verify/{name}", *tags, {"batch_input": tags})
    _each(api, f"hmac/{name}", {}, {"batch_input": [{"input": HI}]}, {"algorithm": "x"})
    for number in (0, 1, 9):
        api.post(f"encrypt/{name}", plaintext=HI, key_version=number)
        api.post(f"hmac/{name}", input=HI, key_version=number)
        api.post(f"sign/{name}", input=HI, key_version=number)
    for part in ("encryption-key", "signing-key", "hmac-key", "public-key"):
        api.get(f"export/{part}/{name}")
    api.post(f"keys/{name}/rotate")
    for route in ("import", "import_version"):
        _each(api, f"keys/{name}/{route}", *_values("ciphertext", api.wrap(bytes(32)), "!"))
    api.post(f"keys/{name}")


@scenario
def soft_deleting(api, keys):
    types = ("aes256-gcm96", "ed25519", "ecdsa-p256", "rsa-2048")
    for type in types:
        api.post(f"keys/{type}", type=type, exportable=type != "ecdsa-p256")
    for type in types[:2]:
        api.post(f"keys/derived-{type}", type=type, derived=True, exportable=True)
    api.post("keys/hmac/import", type="hmac", ciphertext=api.wrap(keys["hmac"]))
    api.post("keys/imported/import", ciphertext=api.wrap(bytes(32)), allow_rotation=True)
    for name in (*types, "derived-aes256-gcm96", "derived-ed25519", "hmac", "imported"):
        made = dict.fromkeys(("ciphertext", "signature"), "vault:v1:" + "A" * 40)
        for action, field in (("encrypt", "plaintext"), ("sign", "input")):
            made |= api.post(f"{action}/{name}", context=HI, **{field: HI}).body.get("data", {})
        made |= api.post(f"hmac/{name}", input=HI).data
        for _ in range(2):
            assert api.request("DELETE", f"keys/{name}/soft-delete").data["soft_deleted"]
        _use_every_route(api, name, made)
        for _ in range(2):
            assert not api.post(f"keys/{name}/soft-delete-restore").data["soft_deleted"]
        assert api.post(f"verify/{name}", input=HI, hmac=made["hmac"]).data["valid"]
        api.post(f"decrypt/{name}", ciphertext=made["ciphertext"], context=HI)

    api.post("keys/ed25519/rotate")
    api.request("DELETE", "keys/ed25519/soft-delete")
    api.request("DELETE", "keys/ed25519")
    minimums = {"min_decryption_version": 2, "min_encryption_version": 2}
    api.post("keys/ed25519/config", deletion_allowed=True, **minimums)
    api.post("hmac/ed25519", input=HI, key_version=1)
    api.post("keys/ed25519/trim", min_available_version=2)
    assert api.request("DELETE", "keys/ed25519").status == 204
    for name in ("ed25519", "hmac"):
        for method in ("GET", "POST", "DELETE"):
            api.request(method, f"keys/{name}/soft-delete")
            api.request(method, f"keys/{name}/soft-delete-restore")
