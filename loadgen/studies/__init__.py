"""Studies: many points, each measured in trials that are kept, so that a study can resume and grow."""
