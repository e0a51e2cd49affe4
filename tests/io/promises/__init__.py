"""What docs/inputs.md and docs/stores.md promise: one table, its rows spread over modules."""
