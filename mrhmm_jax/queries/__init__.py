"""What can be asked of a model about the user's sequences."""
