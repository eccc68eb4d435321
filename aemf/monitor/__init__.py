"""Moving windows, and the alarms that follow from them."""
