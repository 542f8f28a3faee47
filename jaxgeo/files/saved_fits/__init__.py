"""The file format in which fits and checkpoints are saved."""
