"""Alarms: what the rules find, how an alarm lives, and how it is put into words."""
