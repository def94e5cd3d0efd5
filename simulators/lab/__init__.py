"""All that is outside the process: the wall clock, devices, their emulator and remote simulators."""
