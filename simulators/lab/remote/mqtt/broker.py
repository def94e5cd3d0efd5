"""The broker that starts by itself: amqtt on loopback.

This file is run as a script, so that it starts without importing the bench. It prints its port, and ends when its
standard input is closed, which happens however the run ends.
"""

import asyncio
import logging
import os
import sys
from typing import Any

from amqtt.broker import Broker
from amqtt.mqtt.publish import PublishPacket

REFUSED = 0x80


class Embedded(Broker):
    """This leans on amqtt's insides, which is why pyproject.toml bounds its version closely."""

    async def add_subscription(self, subscription: tuple[str, int], session: Any) -> int:
        """Send what is retained at once, so that nothing overtakes a `start`."""
        granted = await super().add_subscription(subscription, session)
        for topic, retained in self._retained_messages.items():
            if granted != REFUSED and self._matches(topic, subscription[0]):
                self._write(session, topic, retained.data, retain=True)
        return granted

    async def _publish_retained_messages_for_subscription(self, subscription: Any, session: Any) -> None:
        """That is done above. amqtt would also send a new client what is retained for anyone else's subscriptions."""

    async def _client_message_loop(self, client_session: Any, handler: Any) -> None:
        """Pass a message at QoS 0 straight on. amqtt's queues and tasks would take twice as long."""
        queued = handler.handle_publish

        async def handle_publish(packet: Any) -> None:
            if packet.qos:
                return await queued(packet)
            for wanted, subscribers in self._subscriptions.items():
                if self._matches(packet.topic_name, wanted):
                    for session, _ in subscribers:
                        self._write(session, packet.topic_name, packet.data, retain=False)
            if packet.retain_flag:
                await self.retain_message(client_session, packet.topic_name, packet.data, 0)

        handler.handle_publish = handle_publish
        await super()._client_message_loop(client_session, handler)

    def _write(self, session: Any, topic: str, payload: Any, retain: bool) -> None:
        if session.transitions.state == "connected" and (handler := self._get_handler(session)) and handler.writer:
            handler.writer.write(PublishPacket.build(topic, payload or b"", None, False, 0, retain).to_bytes())

    def port(self) -> int:
        server: Any = self._servers["default"].instance
        return int(server.sockets[0].getsockname()[1])


async def serve(address: str) -> None:
    anyone = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    broker = Embedded({"listeners": {"default": {"type": "tcp", "bind": address}}, "plugins": anyone})
    await broker.start()
    print(broker.port(), flush=True)
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)


if __name__ == "__main__":
    logging.disable()
    try:
        asyncio.run(serve(sys.argv[1]))
    except Exception as error:
        print(error)
