"""From estimates to decisions: tests of change, checks of the residual, and alarms."""
