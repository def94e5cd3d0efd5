"""An election's messages count only if they come in time.

A node whose messages are late would otherwise win again and again with old news, and never be able to lead. Taken as
lost, they leave it simply cut off, and the others elect without it.

"In time" is within half of `check_timeout_s`.
"""

from typing import TypeVar

from aggbench.controllers.base import Event, Message

Action = TypeVar("Action", bound=Message | Event)


def stamped(now_ms: int, action: Action) -> Action:
    if isinstance(action, Message):
        action.body["sent_ms"] = now_ms
    return action


def is_late(now_ms: int, message: Message, late_ms: float) -> bool:
    return now_ms - message.body.get("sent_ms", now_ms) > late_ms
