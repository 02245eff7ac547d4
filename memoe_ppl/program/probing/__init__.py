"""What running a program on trial values reveals of it."""
