"""What the operating system says of its interfaces, routes and host names."""
