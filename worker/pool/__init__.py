"""Running the user's own code in processes, with an adapter for each kind of code."""
