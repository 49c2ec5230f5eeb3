"""What units need built and run, and what that costs."""
