"""The files that a run leaves: its output, its checkpoints and, for a job, its status."""
