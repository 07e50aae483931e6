"""What the receiver serves over HTTP: its guards, its pages, and its monitoring."""
