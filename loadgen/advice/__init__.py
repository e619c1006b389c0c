"""From a traffic log to the setup to run.

`scenario` settles what to simulate, `ranking` simulates the candidates and chooses among them, `launch` says how
to start a choice, and `wording` tells the reader.
"""
