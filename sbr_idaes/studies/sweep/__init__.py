"""The `sweep` study: many plants, one row each."""
