"""The log-correlation model: HAR dynamics in the coordinates of Archakov and Hansen (2021)."""
