"""From tables and files to checked arrays, and from arrays to labelled results."""
