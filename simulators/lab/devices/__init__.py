"""Devices behind sockets: their protocols, their traffic, and the record of how they behaved."""
