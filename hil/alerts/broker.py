"""A connection to an MQTT broker, which keeps itself up in a thread of its own."""

import ssl
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil.errors import InputError, import_extra
from hil.experiment.outreach import Broker

if TYPE_CHECKING:
    from paho.mqtt.client import Client

_KEEPALIVE_S = 15
_CLOSING_S = 2.0


class Connection:
    """`trouble` is empty while it is connected. `on_change` is called each time that it changes."""

    def __init__(
        self,
        broker: Broker,
        username: str | None,
        password: str | None,
        ca_file: Path | None,
        client_id: str = "",
    ) -> None:
        paho = import_extra("paho.mqtt.client", "mqtt")
        self.broker, self.trouble = broker, "connecting"
        self.on_change: Callable[[], None] = lambda: None
        self._settled, self._closing, self._refusal = threading.Event(), False, ""
        self.client: Client = paho.Client(paho.CallbackAPIVersion.VERSION2, client_id)
        self.client.on_connect, self.client.on_connect_fail = self._answered, self._unreachable
        self.client.on_disconnect = self._dropped
        self.client.reconnect_delay_set(1, 15)
        self.client.max_queued_messages_set(1000)
        if username:
            self.client.username_pw_set(username, password)
        if broker.tls:
            try:
                self.client.tls_set_context(ssl.create_default_context(cafile=ca_file))
            except OSError:
                raise InputError(f"{ca_file}: is not a certificate in PEM form") from None

    @property
    def place(self) -> str:
        return f"{self.broker.host}:{self.broker.port}"

    def start(self) -> None:
        self.client.connect_async(self.broker.host, self.broker.port, _KEEPALIVE_S)
        self.client.loop_start()

    def settle(self, timeout_s: float) -> str:
        """Wait for the outcome of the first attempt, and return what was wrong with it."""
        return self.trouble if self._settled.wait(timeout_s) else "no answer"

    def close(self) -> None:
        self._closing = True
        self.client.disconnect()
        # Stopping waits for the client's thread, which may be stuck in an attempt to connect.
        stopper = threading.Thread(target=self._stop, daemon=True)
        stopper.start()
        stopper.join(_CLOSING_S)

    def _stop(self) -> None:
        self.client.loop_stop()
        if leftover := self.client.socket():
            leftover.close()
        # With no cycle through its callbacks, the client is freed at once and closes its inner sockets.
        self.client.on_connect = self.client.on_connect_fail = self.client.on_disconnect = None
        self.client.on_message, self.on_change = None, lambda: None

    def _answered(self, client: "Client", userdata: None, flags: Any, reason: Any, properties: Any) -> None:
        self._refusal = f"refused: {str(reason).lower()}" if reason.is_failure else ""
        self._become(self._refusal)

    def _unreachable(self, client: "Client", userdata: None) -> None:
        error = sys.exception()  # the client calls this while it handles the error, and does not pass it
        self._become(
            str(
                getattr(error, "verify_message", None) or getattr(error, "strerror", None) or "no answer"
            ).lower()
        )

    def _dropped(self, *_: Any) -> None:
        self._become(self._refusal or "the connection was lost")

    def _become(self, trouble: str) -> None:
        if trouble != self.trouble and not self._closing:
            self.trouble = trouble
            self.on_change()
        self._settled.set()
