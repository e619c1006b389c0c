"""Reading the text of one cell as a number, a date or an arrival time."""
