"""Array mathematics that every method shares. It knows nothing of tables or models."""
