import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keystead
from keystead_unixsocket._frames import HEADER, PLAIN_HEADER, FrameTooLarge, Inbox

LIMIT = 100_000
sizes = st.integers(0, 40) | st.integers(32_750, 32_775) | st.integers(0, LIMIT)


def feed(inbox, stream, piece):
    """The first 200 reads bring `piece` bytes at most."""
    stream, reads = memoryview(stream), 0
    while stream:
        count = min(len(stream), len(inbox.space), piece if reads < 200 else len(stream))
        inbox.space[:count], stream, reads = stream[:count], stream[count:], reads + 1
        yield from inbox.frames(count)


@settings(max_examples=100, derandomize=True)
@given(
    st.lists(sizes, min_size=1, max_size=6),
    st.integers(1, 3) | st.integers(100, 70_000),
    st.booleans(),
)
def test_frames_come_out_whole_however_the_bytes_arrive_and_leave_no_copy(lengths, piece, numbered):
    payloads = [bytes([0xF0 + mark]) * length for mark, length in enumerate(lengths)]
    inbox, got = Inbox(LIMIT), []
    inbox.header = HEADER if numbered else PLAIN_HEADER
    stream = b"".join(len(each).to_bytes(4) + b"\0\0\0\7" * numbered + each for each in payloads)
    for number, frame in feed(inbox, stream, piece):
        got.append((number, bytes(frame)))
        frame[:] = bytes(len(frame))  # as for a secret
    assert got == [(7 if numbered else None, each) for each in payloads]
    assert not any(each[:4] in bytes(inbox.small) for each in payloads if len(each) >= 4)


def test_a_frame_over_the_limit_is_not_read():
    with pytest.raises(FrameTooLarge):
        list(feed(Inbox(10), (11).to_bytes(4), 4))


def test_with_no_daemon_the_client_says_how_to_start_one(tmp_path):
    with pytest.raises(keystead.Unavailable, match="keystead serve"):
        keystead.connect(tmp_path / ("deep" * 30))
