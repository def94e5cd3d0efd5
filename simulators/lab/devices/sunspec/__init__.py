"""SunSpec over Modbus: its models, finding them in a device, and the controls that they offer."""
