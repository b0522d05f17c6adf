"""This package holds the parts of `stream`: its backlog, tracker, counts, notes and migration."""
