"""What a user sets: flags, cluster files and specs, and the types that parse them."""
