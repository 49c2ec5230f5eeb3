"""The `shortcut` study: closed forms beside the full model."""
