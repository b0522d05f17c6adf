"""The parts of `stream`: the backlog of readings, late readings, messages and old checkpoints."""
