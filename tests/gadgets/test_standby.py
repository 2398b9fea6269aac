"""When a scan's thread sleeps, warms up and polls. The clock is simulated, so nothing here waits."""

import threading
from itertools import accumulate

import pytest

from knav.standby import Standby, kept_warm


@pytest.fixture(autouse=True)
def _polling(monkeypatch):
    monkeypatch.setattr("knav.standby._DISTURBED_S", 0.0002)  # shortcuts.py has turned it off


class Client:
    """Messages at given times, on a clock that runs only while the server sleeps or looks."""

    def __init__(self, times_s, look_s=2e-5):
        self.times_s, self.look_s = list(times_s), look_s
        self.now_s = self.polled_s = 0.0
        self.was_asleep, self.warmed_s = False, []
        self.standby = Standby(self.has_data, lambda: self.now_s)
        self.standby.warm_up = lambda: self.warmed_s.append(self.now_s)

    def has_data(self, within_s):
        next_s = self.times_s[0] if self.times_s else float("inf")
        self.was_asleep = within_s > 0
        self.polled_s += self.look_s * (not within_s)
        self.now_s = max(self.now_s + self.look_s, min(next_s, self.now_s + within_s))
        return next_s <= self.now_s

    def take_all(self):
        """Whether each message found the server asleep."""
        asleep = []
        while self.times_s:
            if self.standby.wait(0.2):
                assert self.now_s - self.times_s.pop(0) < 3 * self.look_s
                asleep.append(self.was_asleep)
        return asleep


@pytest.mark.parametrize("intervals_s", [[0.06], [0.012, 0.048], [0.01, 0.02, 0.5]])
def test_steady_messages_find_the_server_warm_and_awake(intervals_s):
    times_s = list(accumulate(intervals_s * 20))
    client, known = Client(times_s), len(intervals_s)
    assert client.take_all()[known:] == [False] * (len(times_s) - known)
    assert all(any(0 < time_s - at_s < 0.003 for at_s in client.warmed_s) for time_s in times_s[known:])
    assert client.polled_s < 0.15 * times_s[-1]


def test_an_echo_train_is_one_burst():
    client = Client(0.06 * train + 0.0005 * line for train in range(1, 11) for line in range(64))
    assert not any(client.take_all()[64::64])
    assert len(client.warmed_s) == 9


def test_a_client_that_falls_silent_costs_one_spell_of_polling():
    client = Client([0.06, 0.12, 0.18])
    client.take_all()
    polled_s = client.polled_s
    assert not any(client.standby.wait(0.2) for _ in range(50))
    assert client.now_s == pytest.approx(10.18, abs=0.01)
    assert client.polled_s - polled_s < 0.005


def test_polling_gives_way_to_other_work():
    client = Client(accumulate([0.06] * 10), look_s=0.0003)
    assert all(client.take_all())
    assert len(client.warmed_s) == 9


def test_the_latest_call_of_the_waiting_thread_is_repeated():
    calls = []
    fit = kept_warm(calls.append)

    def scan():
        client = Client([0.06])
        client.take_all()
        fit("first")
        fit("latest")
        other = threading.Thread(target=fit, args=["another thread's"])
        other.start()
        other.join()
        client.times_s.append(0.12)
        client.take_all()

    thread = threading.Thread(target=scan)
    thread.start()
    thread.join()
    assert calls == ["first", "latest", "another thread's", "latest"]
