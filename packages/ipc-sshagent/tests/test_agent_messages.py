"""The parser takes any bytes, and reads a request in one way only."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystead import spi
from keystead_sshagent._messages import (
    FAILURE,
    ListRequest,
    Refusal,
    SignRequest,
    mpint,
    parse,
    string,
)
from keystead_sshagent._server import AgentConversation, Settings

requests = st.builds(SignRequest, st.binary(), st.binary(), st.integers(0, 2**32 - 1))


def encoded(request):
    return b"\x0d" + string(request.public_key) + string(request.data) + request.flags.to_bytes(4)


@given(requests)
def test_a_sign_request_reads_back(request):
    assert parse(bytearray(encoded(request))) == request


@given(requests, st.binary(min_size=1))
def test_a_cut_or_lengthened_request_is_refused(request, extra):
    whole = encoded(request)
    for message in [whole + extra, *(whole[:end] for end in range(len(whole)))]:
        assert isinstance(parse(message), Refusal)


@given(st.sampled_from([b"", b"\x0b", b"\x0d", b"\x0d\0\0\0\0\0\0\0"]), st.binary())
def test_whatever_is_accepted_is_exactly_a_request(start, rest):
    message = start + rest
    match parse(message):
        case SignRequest() as request:
            assert encoded(request) == message
        case ListRequest():
            assert message == b"\x0b"
        case other:
            assert isinstance(other, Refusal)


def test_a_refusal_quotes_nothing_of_the_message():
    for kind in range(256):
        refusal = parse(bytes([kind]) + string(b"hunter2"))
        assert isinstance(refusal, Refusal)
        assert "hunter2" not in repr(refusal)


@pytest.mark.parametrize(
    ("number", "expected"),
    [(0x7F, "000000017f"), (0x80, "000000020080"), (0x0100, "000000020100")],
)
def test_numbers_have_a_leading_zero_only_before_a_set_top_bit(number, expected):
    assert mpint(number).hex() == expected


def test_a_request_is_wiped_once_it_is_answered_and_no_sooner():
    blocks = [spi.WouldBlock("reads")]

    def refuse(*_):
        if blocks:
            raise blocks.pop()

    service = SimpleNamespace(client=lambda _: object(), refuse=refuse)
    conversation = AgentConversation(Settings(), None, service, lambda: None)
    sent = string(b"\x11" + string(b"a private key"))
    request = bytearray(sent)
    with pytest.raises(spi.WouldBlock):
        conversation.answer(memoryview(request))
    assert request == sent
    assert conversation.answer(memoryview(request)) == string(FAILURE)
    assert request == bytes(len(sent))
