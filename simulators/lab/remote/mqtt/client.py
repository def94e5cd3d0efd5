"""The bench's connection to a broker, which it keeps watch on, so that no product is blamed for its broker.

The bench sends itself probes. They time the broker, show that it is alive, and tell of another run on the same topics.
Everything goes at QoS 0: the connection is TCP, and a run ends if it breaks.
"""

import json
import os
import secrets
import socket
import ssl
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from aggbench.formats.errors import RunError
from aggbench.simulators.lab.processes import LOOPBACK, NAP_S, Stopped, child_process
from aggbench.simulators.lab.remote.mqtt.spec import EMBEDDED, ProductSpec

SILENCE_S = 10.0  # after which a broker is taken to be away
WALL_PROBE_S, STEPPED_PROBE_S = 0.1, 1.0
OTHERS_ANSWER_S = 0.2


class Packet(NamedTuple):
    at_s: float  # by time.perf_counter
    topic: str
    payload: bytes
    retained: bool


def tls_context(ca_file: str | None, cert_file: str | None = None, key_file: str | None = None) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=ca_file)
    if cert_file:
        context.load_cert_chain(cert_file, key_file, password="")
    return context


class Client:
    """`receive` is called in another thread, and `news` is set after it. `trouble` is what ended the connection."""

    def __init__(
        self, spec: ProductSpec, receive: Callable[[Packet], None], news: threading.Event, stop: threading.Event
    ) -> None:
        self.spec, self._receive, self._news, self._stop = spec, receive, news, stop
        self.host, self.port = spec.broker.host, spec.broker.port
        self.trouble = ""
        self.round_trip_s = 0.0  # of the last probe
        self._password = os.environ.get(spec.broker.password_env or "", "")
        self._token, self._topic = secrets.token_hex(8), spec.topic("bench")
        self._held, self._lock = ExitStack(), threading.Lock()
        self._connected, self._subscribed, self._closed = threading.Event(), threading.Event(), threading.Event()
        self._established = False
        self._probed, self._echoed, self._slowest_s = -1, -1, 0.0
        self._unanswered_s: dict[int, float] = {}  # when each probe was sent

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def open(self, filters: Sequence[str]) -> None:
        """Connect and subscribe. When it returns, whatever was retained has been received."""
        if self.host == EMBEDDED:
            self._start_broker()
        self._connect()
        self._await(self._connected.is_set, "does not answer in MQTT; check the port, and whether it needs tls = true")
        self._paho.subscribe([(topic, 0) for topic in (["#"] if "#" in filters else [*filters, self._topic])])
        self._await(self._subscribed.is_set, "does not answer a subscription; see its log")
        cure = f"allow this user that topic, or set simulators.{self.spec.name}.prefix"
        self.flush(f"passes nothing on {self._topic}; {cure}")
        if self.spec.broker.host != EMBEDDED:
            self._stop.wait(OTHERS_ANSWER_S)
            self.check()
        self._established = True
        threading.Thread(target=self._keep_probing, name="mqtt probes", daemon=True).start()

    def glance(self, filters: Sequence[str]) -> None:
        """Receive what is retained on these topics, and no more. A broker may refuse, and then nothing is learnt."""
        self._paho.subscribe([(topic, 0) for topic in filters])
        self.flush()
        self._paho.unsubscribe(list(filters))
        self.flush()

    def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        self._paho.publish(topic, payload, retain=retain)

    def flush(self, otherwise: str = "has stopped answering; see its log") -> None:
        """Wait until the broker has dealt with all that was published."""
        number = self._probe()
        self._await(lambda: self._echoed >= number, otherwise)

    def check(self, when: str = "") -> None:
        if self.trouble:
            problem, _, cure = self.trouble.partition("; ")
            raise RunError(f"the broker of {self.spec.name} ({self.address}) {problem}{when}; {cure}")

    def take_slowest_s(self) -> float:
        """Return the longest trip through the broker since the last call, counting those that are still under way."""
        with self._lock:
            now_s = time.perf_counter()
            slowest_s = max(self._slowest_s or self.round_trip_s, now_s - min([now_s, *self._unanswered_s.values()]))
            self._slowest_s = 0.0
        return slowest_s

    def hide(self, text: str) -> str:
        """A product may repeat the password in what it sends."""
        if self._password:
            for form in (self._password, json.dumps(self._password)[1:-1]):
                text = text.replace(form, "***")
        return text

    def close(self) -> None:
        self._closed.set()
        self._held.close()

    def _start_broker(self) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("broker.py")), f"{LOOPBACK}:{self.port}"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        broker = self._held.enter_context(child_process(command, **pipes))
        assert broker.stdout
        if not (said := broker.stdout.readline().decode(errors="replace").strip()).isdecimal():
            self._fail(f"cannot be started ({said or 'amqtt does not load'}); choose another port, or name a broker")
            self.check()
        self.host, self.port = LOOPBACK, int(said)

    def _connect(self) -> None:
        from paho.mqtt.client import Client as Paho
        from paho.mqtt.enums import CallbackAPIVersion

        broker, name = self.spec.broker, f"aggb{self._token}"
        paho = self._paho = Paho(CallbackAPIVersion.VERSION2, name, reconnect_on_failure=False)
        paho.on_connect, paho.on_subscribe = self._on_connect, self._on_subscribe
        paho.on_message, paho.on_disconnect = self._on_message, self._on_disconnect
        if broker.username is not None:
            paho.username_pw_set(broker.username, self._password or None)
        try:
            if broker.tls:
                paho.tls_set_context(tls_context(broker.ca_file, broker.cert_file, broker.key_file))
            paho.connect(self.host, self.port, keepalive=round(SILENCE_S) * 3)
            connection: Any = paho.socket()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except ssl.SSLCertVerificationError as error:
            cure = "give its authority's certificate as ca_file, and its host as the certificate has it"
            self._fail(f"has a certificate that cannot be trusted ({error.verify_message}); {cure}")
        except ssl.SSLError as error:
            self._fail(f"cannot be reached over TLS ({error.reason}); check the port, and the certificates' files")
        except (OSError, ValueError) as error:
            self._fail(f"cannot be reached ({error}); start it first, and check the address and `tls`")
        self.check()
        paho.loop_start()
        self._held.callback(self._disconnect)

    def _disconnect(self) -> None:
        """paho's thread would wait for ever on a broker that has stopped reading."""
        connection: Any = self._paho.socket()
        self._paho.disconnect()
        ending = threading.Thread(target=self._paho.loop_stop, daemon=True)
        ending.start()
        ending.join(1.0)
        if connection and ending.is_alive():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _await(self, done: Callable[[], bool], otherwise: str) -> None:
        naps = 0  # counted, so that the time for which a laptop slept is not held against the broker
        while not done() and not self.trouble:
            if self._stop.is_set():
                raise Stopped
            naps += not self._news.wait(NAP_S)
            self._news.clear()
            if naps * NAP_S > SILENCE_S:
                self._fail(otherwise)
        self.check()

    def _fail(self, trouble: str) -> None:
        self.trouble = self.trouble or trouble
        self._news.set()

    def _probe(self) -> int:
        with self._lock:
            self._probed += 1
            self._unanswered_s[self._probed] = time.perf_counter()
            self._paho.publish(self._topic, f'["{self._token}", {self._probed}]')
            return self._probed

    def _keep_probing(self) -> None:
        period_s = WALL_PROBE_S if self.spec.wall else STEPPED_PROBE_S
        while not self._closed.wait(period_s) and not self.trouble:
            if (self._probe() - self._echoed) * period_s > SILENCE_S:
                self._fail(f"has not answered for {SILENCE_S:g} s; see its log, and the network to it")

    def _on_probe(self, packet: Packet) -> None:
        token, _, number = packet.payload.decode(errors="replace").strip('["]').partition('", ')
        if packet.retained or not number.isdecimal():
            return
        if token == self._token:
            with self._lock:
                self._echoed = int(number)
                for answered in [sent for sent in self._unanswered_s if sent <= self._echoed]:
                    self.round_trip_s = packet.at_s - self._unanswered_s.pop(answered)
                    self._slowest_s = max(self._slowest_s, self.round_trip_s)
        elif self._established and number == "0":  # a newcomer, which leaves when it hears us
            self._probe()
        else:
            cure = f"let that one end, or give this one another simulators.{self.spec.name}.prefix"
            self._fail(f"carries another run on {self.spec.topic('#')}; {cure}")

    def _on_message(self, _client: object, _data: object, message: Any) -> None:
        packet = Packet(time.perf_counter(), message.topic, message.payload, bool(message.retain))
        (self._on_probe if packet.topic == self._topic else self._receive)(packet)
        self._news.set()

    def _on_connect(self, _client: object, _data: object, _flags: object, reason: Any, _more: object) -> None:
        if reason.is_failure:
            cure = f"check simulators.{self.spec.name}.username, and the variable that its password_env names"
            self._fail(f"refused the connection ({reason}); {cure}")
        self._connected.set()
        self._news.set()

    def _on_subscribe(self, _client: object, _data: object, _mid: int, reasons: list[Any], _more: object) -> None:
        if any(reason.is_failure for reason in reasons) and not self._established:
            self._fail("refused a subscription; allow this user to read the product's topics")
        self._subscribed.set()
        self._news.set()

    def _on_disconnect(self, *_: object) -> None:
        early = "check the port, and whether it needs tls = true or a cert_file"
        late = "it was stopped or restarted, or the network to it failed. Run again once it is back"
        self._fail(f"closed the connection; {late if self._connected.is_set() else early}")
