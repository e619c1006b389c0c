"""What a fleet of inference servers needs: routing by model, and keeping a conversation where its cache is."""
