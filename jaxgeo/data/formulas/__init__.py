"""The formula language: from the text of a formula to a design matrix and random terms."""
