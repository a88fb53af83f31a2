"""The way to the service's process, and the messages on it."""

import sys
import threading
from multiprocessing.connection import Listener

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.bench import channel, messages
from hil.errors import HilError
from tests.hil.control.harness import stepped


@pytest.fixture
def home(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("HIL_BENCH", str(folder := tmp_path_factory.mktemp("b")))
    return folder


def test_a_service_that_speaks_another_protocol_is_explained_and_left_alone(home):
    hello = messages.Hello(messages.PROTOCOL + 1, "", 4711, ['the run "old"'])
    with Listener(channel.address()) as listener:

        def greet():
            with listener.accept() as pipe:
                pipe.send_bytes(messages.encode(hello).replace(b"{", b'{"later": 1, '))
                assert pipe.recv_bytes() == b""

        (thread := threading.Thread(target=greet)).start()
        with pytest.raises(HilError, match=r'process 4711.*another release.*the run "old"'):
            channel.dial(lambda report: None)
        thread.join()


def test_a_service_with_other_drivers_is_used_but_noted(tmp_path):
    with stepped(tmp_path) as run:
        run.controller.hear([messages.Hello(messages.PROTOCOL, "other", 1, ['the run "old"'])])
        assert 'the run "old" started a bench service of another release' in run.events("device")[0]


@pytest.mark.skipif(sys.platform == "win32", reason="a named pipe has no folder")
def test_a_folder_that_others_can_write_is_not_trusted(home):
    home.chmod(0o777)
    with pytest.raises(HilError, match="another user can write here"):
        channel.address()


@given(
    st.binary(max_size=40) | st.sampled_from([b'["Dose", {}]', b'["eval", {}]', b"[1, 2]", b'["Rest", 3]'])
)
def test_what_is_no_message_is_refused(data):
    with pytest.raises(ValueError):
        messages.decode(data)
