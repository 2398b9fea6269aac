"""The simulator's end of a connection, against a server that the test plays by hand."""

import socket
from contextlib import contextmanager

import pytest

from knav import InputError
from knav_sim import link
from knav_sim.link import Link

CLOSE = b"\4\0"


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(link, "_NOTICE_EVERY_S", 0.001)


@contextmanager
def silent_server(act, notices):
    """Gives a link to a server that does nothing until 20 notices have come, and then acts on its socket."""

    def notify(text):
        notices.append(text)
        if len(notices) == 20:
            act(peer)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        connected = Link(f"127.0.0.1:{listener.getsockname()[1]}", "<ismrmrdHeader/>", notify=notify)
        with listener.accept()[0] as peer, connected:
            yield connected


def test_the_close_is_awaited_through_any_silence(monkeypatch):
    monkeypatch.setattr(link, "_POSE_S", 0)
    with silent_server(lambda peer: peer.sendall(CLOSE), notices := []):
        pass
    assert len(notices) >= 20
    assert all("to finish its work and close the scan" in notice for notice in notices)


def test_the_wait_ends_with_the_connection():
    with (
        pytest.raises(InputError, match="ended the connection early"),
        silent_server(lambda peer: peer.shutdown(socket.SHUT_RDWR), []),
    ):
        pass


def test_a_server_that_sends_no_pose_is_named(monkeypatch):
    monkeypatch.setattr(link, "_POSE_S", 0.0045)
    with silent_server(lambda peer: peer.sendall(CLOSE), notices := []) as connected:
        with pytest.raises(InputError, match=r"sends no poses; has it a \[motion\] table"):
            connected.wait_for_pose(1)
        assert ["waiting for a pose" in notice for notice in notices] == [True] * 4
