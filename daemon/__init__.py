"""What runs: the schedule, the store, alarms, outputs and the commands."""
