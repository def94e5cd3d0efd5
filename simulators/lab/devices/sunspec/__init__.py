"""SunSpec over Modbus: its models, finding them in a device, and the controls that they offer.

- Only points that are implemented are written. Scale factors are read with their values, and again before each write.
- A device that refuses to give a whole model is read point by point. A point that it refuses counts as not implemented.
- A long time window or ramp (`WinTms`, `RmpTms`) in model 123 or 124 gives a warning, and is not changed.
- A percentage is of `nameplate_kw`, or of the rating in model 702, 121 or 120. In model 124 it is of `WChaMax`.
- When its timer runs out, model 704 falls back to `safe_kw` if it has a point for that. Any other model lets go.
"""
