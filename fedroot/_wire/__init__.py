"""What passes between a server and its clients, and its form on the wire."""
