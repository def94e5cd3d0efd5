"""What a scenario says of its lab: real time, simulators in other processes, and devices."""
