"""The front door, and the ladder of methods behind it."""
