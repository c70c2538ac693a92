"""What both kinds of wave vocabulary use."""
