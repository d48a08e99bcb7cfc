"""What the paper published: its protocol, its tensor interface and its conditional forecast."""
