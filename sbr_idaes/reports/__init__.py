"""Results to terminal tables, files and one HTML page."""
