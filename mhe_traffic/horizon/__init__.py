"""Turns a window of steps and readings into a bounded QP."""
