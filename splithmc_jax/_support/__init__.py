"""Arrays, checks, tracing and compiling. Nothing here knows of sampling."""
