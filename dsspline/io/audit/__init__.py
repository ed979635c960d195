"""What a read found, and how data are recognised when they are met again."""
