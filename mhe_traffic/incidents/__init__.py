"""This package detects incidents in the readings, and turns their signs into alarms."""
