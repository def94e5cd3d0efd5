"""Modbus devices: the line, the requests to one unit, register maps, and the link that polls and leaves safe."""
