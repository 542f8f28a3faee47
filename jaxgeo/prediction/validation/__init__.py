"""Cross-validation: its folds, and the tables and scores of held-out rows."""
