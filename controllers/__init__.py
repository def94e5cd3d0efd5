"""Decisions: state machines and optimisers, with no mosaik, no I/O and no clock of their own."""

from aggbench.controllers.base import Context, Controller, Event, Message

__all__ = ["Context", "Controller", "Event", "Message"]
