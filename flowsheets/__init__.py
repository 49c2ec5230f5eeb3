"""Ready plants: case files, and Python flowsheets for layouts that a case file cannot state."""
