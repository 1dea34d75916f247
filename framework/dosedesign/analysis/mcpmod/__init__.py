"""The analysis of a trial by MCP-Mod: its test, its averaged curve and its target doses."""
