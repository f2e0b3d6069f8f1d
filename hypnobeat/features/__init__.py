"""From clean intervals to one vector per epoch."""
