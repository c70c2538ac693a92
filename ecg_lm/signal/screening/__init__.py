"""What is no heartbeat. `screen.screen` deals with it before a pipeline, `Analyzer` or `Stream` tokenizes a signal."""
